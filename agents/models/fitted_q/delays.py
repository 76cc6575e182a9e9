"""Effects of an action that skip some steps, on the reward or on the state.

Each outcome is regressed on its own step and on the steps before. Every step enters by its action, its state and a
linear first stage, so an earlier action is no more confounded than the current one.

See "Delayed effects" in docs/method.md.
"""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import stats

from agents.core.inputs import dummies
from agents.models.scorer import Timeline
from agents.regression.ridge import Ridge, grouped_ridge, residuals_after
from agents.regression.sample import sample_of, subsample
from agents.regression.scaling import KNEE, Scaling
from agents.regression.strength import controls_for
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

MAX_DELAY = 8
MAX_CONTEXT = 4  # Columns of the state, and of what shows U.
MAX_SLOPES = 24  # Of a step's action on its context.
FITTED_ROWS = 20_000
ROWS_PER_COLUMN = 10
LEVEL = 0.005  # A false alarm costs time, and adds a little noise.
#: With little noise, the least error in the controls would pass for a delay. So the noise counts as at least this share
#: of the variance.
LEAST_NOISE = 0.2
MOVES_STATE = 0.01  # The share of the variance of a column's change that an earlier action must explain.


class Kind(IntEnum):
    ACTION = 0
    SLOPE = 1
    SIGN_OF_U = 2
    STATE = 3


def earlier(values: Array, t: Array, lag: int) -> Array:
    """Each row gets those of so many steps before, or 0. Rows are on the first axis."""
    return (np.roll(values, lag, axis=0).T * (t >= lag)).T


class Delays:
    """The regressions on one log. They leave out the last step, which may earn in another way."""

    def __init__(self, data: Dataset, is_unconfounded: bool) -> None:
        self.data = data
        self.lags = range(1, min(MAX_DELAY, int(data.lengths.max()) - 2) + 1)
        rows = subsample(data, np.random.default_rng(0), FITTED_ROWS)
        self.rows = rows[data.shows_next[rows]]
        signs = _signs_of_u(data, is_unconfounded)[:, :MAX_CONTEXT]
        state = data.observation[:, :MAX_CONTEXT]
        state = Scaling.fit(state, KNEE)(state)
        centre, spread = signs.mean(axis=0), signs.std(axis=0) + 1e-12
        self.signs = signs.shape[1]
        self.context = np.hstack([(signs - centre) / spread, state])
        self.with_w = np.hstack([((signs if is_unconfounded else data.w[:, : self.signs]) - centre) / spread, state])
        self.taken = one_hot(data.action, data.n_actions)
        self.causes = self.features(self.taken, self.context)

    def features(self, chances: Array, context: Array) -> Array:
        """(rows, features): the action, its slopes on the context, and the context."""
        acting = (chances - self.taken.mean(axis=0))[:, 1:]
        slopes = acting[:, :, None] * context[:, None, : MAX_SLOPES // max(acting.shape[1], 1)]
        return np.hstack([acting, slopes.reshape(len(acting), -1), context])

    @property
    def kinds(self) -> Array:
        """Of the features: the kind of each."""
        actions, context = self.data.n_actions - 1, self.context.shape[1]
        slopes = self.causes.shape[1] - actions - context
        return np.repeat(list(Kind), [actions, slopes, self.signs, context - self.signs])

    @cached_property
    def controls(self) -> Array:
        data, rows = self.data, self.rows
        steps = one_hot(np.minimum(data.t[rows], len(self.lags)), len(self.lags) + 1)
        state = controls_for(data.observation[rows], data.reward[rows, None])
        return np.column_stack([state, self.causes[rows], steps, data.t[rows] / data.horizon])

    def _before(self, columns: Array, lag: int) -> Array:
        return columns[self.rows - lag] * (self.data.t[self.rows, None] >= lag)

    @cached_property
    def design(self) -> Array:
        """The earlier steps' features, less what the controls explain."""
        return residuals_after(self.controls, np.hstack([self._before(self.causes, lag) for lag in self.lags]))[0]

    def fit(self, residuals: Array) -> Ridge:
        """Each kind of feature has a prior of its own at each lag."""
        groups = (self.kinds + len(Kind) * np.arange(len(self.lags))[:, None]).ravel()
        return grouped_ridge(self.design, residuals, np.unique(groups, return_inverse=True)[1] + 1)

    def unexplained(self, outcomes: Array) -> Array:
        return residuals_after(self.controls, outcomes[self.rows])[0]

    def are_shown(self, outcomes: Array) -> Array:
        """For each column, by score tests of each lag's action, of its slopes, and of all the earlier actions' sum."""
        if not self.lags or len(self.rows) < ROWS_PER_COLUMN * len(self.lags) * self.causes.shape[1]:
            return np.zeros(outcomes.shape[1], dtype=bool)
        residuals = self.unexplained(outcomes)
        floor = LEAST_NOISE * outcomes[self.rows].var(axis=0) + 1e-12 * (outcomes**2).mean(axis=0) + 1e-300
        acting = self.causes[:, self.kinds <= Kind.SLOPE]
        before = [self._before(acting, lag) for lag in self.lags]
        actions = slice(self.data.n_actions - 1)
        so_far = np.cumsum([each[:, actions] for each in before], axis=0)
        sizes = [
            (each.T @ residuals) ** 2 / ((each**2).T @ (residuals**2 + floor) + 1e-300) for each in (*before, *so_far)
        ]
        return np.vstack(sizes).max(axis=0) > stats.chi2.isf(LEVEL / sum(map(len, sizes)), 1)

    def reach_reward(self) -> bool:
        return bool(self.are_shown(self.data.reward[:, None]).item())

    def longest_on_state(self) -> int:
        """The most steps by which an action's effect on the next state comes late."""
        state = self.data.observation[:, : 2 * MAX_CONTEXT]
        changes = (np.roll(state, -1, axis=0) - state) * (np.roll(self.data.t, -1) > 0)[:, None]
        acts = self.kinds == Kind.ACTION
        longest = 0
        for change in changes.T[self.are_shown(changes)]:
            effects = self.fit(self.unexplained(change[:, None])[:, 0]).coefficients.reshape(len(self.lags), -1)
            sizes = (self.causes[:, acts] @ effects[:, acts].T).var(axis=0)
            longest = max(longest, *(np.flatnonzero(sizes > MOVES_STATE * change.var()) + 1), 0)
        return int(longest)


def _signs_of_u(data: Dataset, is_unconfounded: bool) -> Array:
    """The means of W given the state, Z and the advice. Where nothing is hidden, Z and the advice themselves."""
    advice = dummies(data.recommendation, data.n_actions)
    if is_unconfounded:
        return np.hstack([data.z, advice]) if data.advised.any() else data.z
    seen = np.hstack([data.z[:, : 4 * MAX_CONTEXT], data.observation[:, : 2 * MAX_CONTEXT]])
    X = np.column_stack([np.ones(len(seen)), Scaling.fit(seen, KNEE)(seen), dummies(data.action, data.n_actions)])
    means = data.w[:, :MAX_CONTEXT].astype(float)
    for each in np.unique(data.recommendation):
        rows = data.recommendation == each
        means[rows] -= residuals_after(X[rows], means[rows])[0]
    return means


class Credit:
    """The part of each reward that earlier steps earned, given back to them. An episode's total stays as it was.

    It reads W in place of the first stage, since a reward may not depend on Z or the advice. What earlier signs of U
    predict by themselves is not moved: it may be this step's own U.

    Attributes:
        earned: (lags, rows), what each row earns so many steps later. Past the horizon, what it would have earned.
        received: what each row's reward holds of that.
        due: (lags, rows), the discount where that step is within the horizon, and else 0.
    """

    def __init__(self, delays: Delays, discount: float) -> None:
        self.delays = delays
        data = delays.data
        self.timeline = Timeline.of_log(data, discount)
        residuals = delays.unexplained(data.reward[:, None])[:, 0]
        fit = delays.fit(residuals)
        self.inverse = fit.inverse
        self.errors = residuals - delays.design @ fit.coefficients
        lags = np.array(delays.lags)[:, None]
        ends_early = (data.lengths < data.horizon) & ~data.truncated
        self.lasts = ~ends_early[data.episode] | (data.t + lags < data.lengths[data.episode])
        effects = fit.coefficients.reshape(len(lags), -1) * (delays.kinds != Kind.SIGN_OF_U)
        self.earned = effects @ delays.features(delays.taken, delays.with_w).T * self.lasts
        self.received = sum(earlier(own, data.t, lag) for lag, own in zip(delays.lags, self.earned, strict=True))
        self.discounts = discount**lags
        self.due = self.discounts * (data.t + lags < data.horizon)
        self.immediate = data.reward - self.received
        self.retimed = self.immediate + (self.due * self.earned).sum(axis=0)

    def correction(self, chances: Array) -> Array:
        """For each episode, what its residuals say of the error in the credit that this policy's changes get."""
        delays = self.delays
        data = delays.data
        weight = sample_of(data, np.arange(len(chances))).weight
        changes = delays.features(chances, delays.context) - delays.causes
        changes = (self.due * self.lasts * self.timeline.delay * weight) @ changes
        scores = delays.design @ (self.inverse @ changes.ravel()) * self.errors / weight[delays.rows]
        return np.bincount(data.episode[delays.rows], scores, len(data))
