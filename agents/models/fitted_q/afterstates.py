"""A linear model of the rewards and of what follows, built on where each action is expected to lead.

The first stage's prediction of W joins the state as a control function, so given x = (state, prediction) an action is
unconfounded in the mean. The *afterstate* ``mu(x, a)`` is the mean of the next x. In a stock, a queue or a body, the
value to come is far from linear in the action, yet a smooth function of the afterstate. So Gaussian bumps in mu join
low powers of x.

The dynamics are taken to be the same at every step. Every row then informs every step's value, and the horizon enters
only through the number of backups.

See "Predicted next states" in docs/method.md.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.core.chunks import chunks
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.models.fitted_q.pooled_q import Log
from agents.regression.ridge import Ridge, grouped_ridge
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.bases import Gaussians
from agents.regression.sparse.views import View
from confounded_envs.support import Array

MAX_COLUMNS = 40
PAIRED_COLUMNS = 8  # Products grow as the square, so more columns get only their squares.
MAX_DIRECTIONS = 6  # Bumps cannot cover more.
PREDICTABLE = 0.03  # The least share of a direction's variance that must be foreseen.
TWO_VALUED = 0.1  # Such a column needs no bends, and at full weight would blur the bumps in the others.
NOISE = 0.01  # A share that a fit to a few thousand rows can reach by chance.
BUMPS = (20, 60, 120)  # For one direction, two, and more.
FITTED_ROWS = 30_000
USUAL_ENDINGS = 0.95  # The quantile of the logged endings' leverage, up to which an ending counts as seen.
LAST_EVIDENCE = 10.0  # A chi-square, at which the last step's own reward counts as half shown.


@saveable
@dataclass(frozen=True)
class Afterstates:
    """The features of (x, a). ``motion`` maps the plain ones to the afterstate, in directions of unit variance."""

    columns: int
    scaling: Scaling
    motion: Array
    bumps: Gaussians | None
    state_bumps: Gaussians | None

    @classmethod
    def fit(cls, log: Log, rng: np.random.Generator) -> Afterstates:
        rows = log.steps.rows
        view = log.expected.view
        columns = log.steps.columns
        plain = cls(columns, Scaling.fit(rows.state[:, :columns], KNEE), np.empty(0), None, None)
        inner = rng.permutation(np.flatnonzero(np.roll(log.steps.t, -1) > 0))[:FITTED_ROWS]
        X, groups = plain.plain(rows[inner], view[inner], rows.action[inner])
        following = plain.inputs(rows[inner + 1], view[inner + 1])
        gram = X.T @ X
        motion = np.column_stack([grouped_ridge(X, y, groups, gram).coefficients for y in following.T])
        foreseen = X @ motion
        shares = foreseen.var(axis=0) / (following.var(axis=0) + 1e-12)
        shares[:columns][plain.scaling.two_valued] *= TWO_VALUED
        kept = np.argsort(-shares, kind="stable")[:MAX_DIRECTIONS]
        kept = kept[(shares[kept] > PREDICTABLE) | (kept == kept[0])]
        motion = motion[:, kept] * np.sqrt(shares[kept]) / (foreseen[:, kept].std(axis=0) + 1e-12)
        motion *= shares.max() > NOISE  # Bumps in a direction that is all noise would bend the action's effect at will.
        count = BUMPS[min(len(kept), len(BUMPS)) - 1]
        state = plain.inputs(rows[inner], view[inner])
        state_bumps = Gaussians.fit(state, count // 2, relevance=np.isin(np.arange(state.shape[1]), kept) * 1.0)
        return cls(columns, plain.scaling, motion, Gaussians.fit(X @ motion, count), state_bumps)

    def inputs(self, rows: Rows, view: View) -> Array:
        """x: the observation, and the first stage's predictions."""
        return np.hstack([self.scaling(rows.state[:, : self.columns]), view.shared.values[view.signals].T.clip(-6, 6)])

    def plain(self, rows: Rows, view: View, actions: Array) -> tuple[Array, Array]:
        """Low powers of x and the action, and the group of each, within which coefficients share a prior."""
        x = self.inputs(rows, view)
        count = view.preferences.shape[1]
        acting = view.action_factors(actions).T
        width = x.shape[1]
        codes, preferences = np.hsplit(acting, [1 if count == 2 else count])
        first, second = np.triu_indices(width) if width <= PAIRED_COLUMNS + 2 else (np.arange(width),) * 2
        slopes = (codes[:, None] * x[..., None]).reshape(len(x), -1)
        columns = np.arange(width)
        blocks: list[tuple[Array, Array | int]] = [
            (np.ones((len(x), 1)), 0),
            (codes, 1),
            (preferences, 2),
            (x, 3 + columns),
            (slopes, np.repeat(3 + width + columns, codes.shape[1])),
            (x[:, first] * x[:, second] / 2, 3 + 2 * width + np.arange(len(first))),
        ]
        groups = np.concatenate([np.broadcast_to(group, block.shape[1]) for block, group in blocks])
        return np.hstack([block for block, _ in blocks]), groups

    def __call__(self, rows: Rows, view: View, actions: Array) -> tuple[Array, Array]:
        """(rows, features), and their groups."""
        assert self.bumps is not None and self.state_bumps is not None
        X, groups = self.plain(rows, view, actions)
        after = X @ self.motion
        blocks = [after, self.bumps(after), self.state_bumps(self.inputs(rows, view))]
        groups = np.concatenate([groups, np.repeat(groups.max() + 1 + np.arange(3), [x.shape[1] for x in blocks])])
        return np.hstack([X, *blocks]), groups

    def of_each_action(self, rows: Rows, view: View) -> Array:
        """(actions, rows, features), in single precision."""
        width = len(self(rows[:1], view[:1], np.zeros(1, dtype=np.int64))[1])
        features = np.empty((view.preferences.shape[1], len(rows), width), dtype=np.float32)
        for action, index in itertools.product(range(len(features)), chunks(len(rows))):
            features[action, index] = self(rows[index], view[index], np.full(len(rows[index]), action))[0]
        return features


def leverages(features: Array, inverse: Array) -> Array:
    """(rows, actions): the standard error of a least-squares fit there, in standard deviations of the noise."""
    return np.sqrt(np.maximum([np.einsum("nf,nf->n", x @ inverse, x) for x in features], 0)).T.astype(float)


@saveable
@dataclass(frozen=True)
class Endings:
    """What the last step earns beyond the others is known only where episodes ended, however well the rest are covered.

    So a last step's leverage also counts how far its leverage among the endings passes their own ``usual`` one.
    """

    inverse: Array
    usual: float

    @classmethod
    def fit(cls, X: Array, extra: Ridge) -> Endings:
        if not len(X):
            return cls(np.zeros((X.shape[1],) * 2, dtype=np.float32), 0.0)
        explained = (X @ extra.coefficients).var() * len(X)
        shown = explained / (explained + LAST_EVIDENCE * extra.noise + 1e-300)
        inverse = (shown * np.linalg.inv(X.T @ X + np.eye(X.shape[1]))).astype(np.float32)
        return cls(inverse, float(np.quantile(leverages(X[None], inverse), USUAL_ENDINGS)))

    def __call__(self, features: Array) -> Array:
        return np.maximum(leverages(features, self.inverse) - self.usual, 0)


class AfterstateModel:
    """The regressions on one log. ``features`` is (actions, rows, features), if they are already worked out."""

    def __init__(self, basis: Afterstates, log: Log, features: Array | None = None) -> None:
        self.basis = basis
        self.log = log
        self.steps = steps = log.steps
        self.chances = log.expected.chances
        view = log.expected.view
        self.features = basis.of_each_action(steps.rows, view) if features is None else features
        self.groups = basis(steps.rows[:1], view[:1], steps.rows.action[:1])[1]
        self.root = np.sqrt(steps.sample.weight * steps.drawn * steps.staying)
        self.last = steps.t + 1 == steps.horizon
        self.moved = self.features[steps.rows.action, np.arange(len(steps.t))] * self.root[:, None]
        X = self.moved[self.last]
        self.moved[~steps.shows_next] = 0
        self.gram = self.moved.T @ self.moved
        y = (log.credit.immediate if log.credit else steps.reward) * self.root
        self.reward = grouped_ridge(self.moved, y * steps.shows_next, self.groups, self.gram)
        #: What the last step earns beyond the others.
        self.last_reward = grouped_ridge(X, y[self.last] - X @ self.reward.coefficients, self.groups)
        self.inverse = np.linalg.inv(self.gram + X.T @ X + np.eye(len(self.gram))).astype(np.float32)
        self.endings = Endings.fit(X, self.last_reward)

    @cached_property
    def smoother(self) -> Array:
        """The inverse of the Gram matrix under a light ridge, for scores, which must not shrink much."""
        return np.linalg.inv(self.gram + np.diag(np.where(self.groups, 1.0, 1e-4)))

    @cached_property
    def _delayed(self) -> Array:
        """(steps left, features): the coefficients of the delayed rewards that there is still time for."""
        found = np.zeros((1, len(self.gram)))
        if credit := self.log.credit:
            found = np.vstack([found, (credit.discounts * credit.earned * self.root) @ self.moved @ self.smoother])
        return np.cumsum(found, axis=0)

    def earnings(self, left: int) -> Array:
        """The coefficients of what a step earns, with so many steps after it."""
        beyond = self._delayed[min(left, len(self._delayed) - 1)] if left else self.last_reward.coefficients
        return self.reward.coefficients + beyond

    def onward(self, value: Array) -> Ridge:
        """The regression of the next row's value."""
        return grouped_ridge(self.moved, self.steps.following(value) * self.root, self.groups, self.gram)

    def regress(self, value: Array, inverse: Array) -> tuple[Array, float]:
        """The same under penalties that are already chosen: the coefficients, and the residual variance."""
        y = self.steps.following(value) * self.root
        moment = y @ self.moved
        coefficients = inverse @ moment
        left = y @ y - coefficients @ (2 * moment - self.gram @ coefficients)
        return coefficients, max(float(left), 0.0) / max(int(self.steps.shows_next.sum()), 1)
