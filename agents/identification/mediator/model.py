"""A mediator M, which carries the whole effect of the action and which U does not touch. Any number of actions.

    m(a, c, s) = E[r(M, c, s) | A = a, s],    where r(M, c, s) = E[R | M, A = c, s].

r is linear in some functions of M, so m is r at their means given (a, s). A policy nu's score is the efficient one:

    sum_a nu(a | A) [m(a, A) + f(M | a) / f(M | A) (R - r(M, A))] + sum_c p(c) nu(A | c) / p(A) (r(M, c) - m(A, c)).

The ratio of densities comes from a classifier of the action given M. Taking a against the advice c is identified only
if the values of M that a brings also occur under c.

See "A mediator" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.core.chunks import in_parts
from agents.core.errors import NotApplicable
from agents.core.inputs import Rows
from agents.core.rare_actions import supported
from agents.core.saving import saveable
from agents.identification.propensity import MIN_CHANCE, Propensity
from agents.identification.scores import Choices, EffectModel, Scorer, unseen_noise
from agents.regression.cells import cell_sums, is_discrete, number_cells
from agents.regression.residuals import as_columns, hermite
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import Factors, Kind, Line
from agents.regression.sparse.views import View, starting_pool
from agents.regression.sparse_q import Gains, SparseQ
from confounded_envs import Dataset
from confounded_envs.support import Array

MAX_RATIO = 50.0  # A value of M that is this much likelier under a than under c is out of c's reach.
MAX_UNREACHED = 0.1  # Of an action's rows. Past it, its effect under that advice would be extrapolated.
WAVES = (1.5, 2.25, 3.0)  # Radians to a standard deviation. Powers alone miss an effect that rises and falls.
MAX_WAVED = 2  # Columns. Each wave costs a regression.


@saveable
@dataclass(frozen=True)
class MediatorFeatures:
    """Indicators of a discrete mediator. Otherwise a line in each column, and then its powers and ``waves``."""

    cells: Array | None
    lines: list[Line]
    waves: tuple[float, ...] = ()

    @classmethod
    def fit(cls, mediator: Array) -> MediatorFeatures:
        cells = number_cells(mediator)[0] if is_discrete(mediator) else None
        return cls(cells, [Line.fit(column) for column in as_columns(mediator, cells)], WAVES)

    def __call__(self, mediator: Array) -> Array:
        """(features, rows)."""
        straight = [line(column) for line, column in zip(self.lines, as_columns(mediator, self.cells), strict=True)]
        powers = [hermite(x, 3) for x, line in zip(straight, self.lines, strict=True) if not line.is_all]
        curved = [x for x, line in zip(straight, self.lines, strict=True) if not line.is_all][:MAX_WAVED]
        waves = [np.sqrt(2) * wave(rate * x) for x in curved for rate in self.waves for wave in (np.cos, np.sin)]
        return np.vstack([np.empty((0, len(mediator))), *straight, *powers, *waves])

    def after(self, state: Factors, values: Array) -> Factors:
        kinds = np.where(np.arange(len(values)) < len(self.lines), Kind.SIGNAL, Kind.FINE_SIGNAL)
        return state.join(Factors.alternatives(values, kinds))


@saveable
@dataclass(frozen=True)
class MediatorModel(EffectModel):
    """``first_stages`` give each feature's mean under each action, and ``origin`` the action's chances given M."""

    propensity: Propensity
    features: MediatorFeatures
    first_stages: list[SparseQ]
    r: SparseQ
    origin: Chances
    reached: Array

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> MediatorModel:
        searched = subsample(data, rng)
        count = data.n_actions
        propensity = Propensity.fit(data, searched)
        features = MediatorFeatures.fit(data.mediator[searched])
        targets = features(data.mediator)

        def after(index: Array) -> View:
            return View.plain(features.after(propensity.factors(Rows.of(data, index)), targets[:, index]), count)

        first_stages = [SparseQ.plain(data, y, propensity.basis, searched) for y in targets]
        r = SparseQ.fit(data, data.reward, after, partial(starting_pool, strong=len(features.lines)), searched)
        seen = after(searched).shared
        taken = data.action[searched]
        origin = Chances.fit(seen, taken, count, sample_of(data, searched), rounds=6)
        ratios = origin(seen) / propensity.advice(seen)
        far = ratios[np.arange(len(taken)), taken, None] > MAX_RATIO * ratios
        unreached = cell_sums(taken, far * 1.0, count).T / np.maximum(np.bincount(taken, minlength=count), 1)
        reached = (unreached <= MAX_UNREACHED) & supported(data.action, count)
        if not (reached & ~np.eye(count, dtype=bool)).any():
            raise NotApplicable(
                "the mediator all but reveals the action, so no override is identified. It needs values that occur "
                "under every action, such as some uptake without an offer and some refusal with one"
            )
        return cls(propensity, features, first_stages, r, origin, reached)

    @property
    def possible(self) -> Array:
        return self.reached

    def views(self, state: Factors) -> list[View]:
        """For each action, with the features' means under it. The view's own action is the advice."""
        count = len(self.reached)
        means = np.array([stage.values(View.plain(state, count)) for stage in self.first_stages])
        return [View.plain(self.features.after(state, means[..., action]), count) for action in range(count)]

    def _gains(self, rows: Rows, base: Array) -> Gains:
        views = self.views(self.propensity.factors(rows))
        acts = np.isin(self.r.terms, views[0].signals).any(axis=1)
        terms = self.r.scale * np.array([view.split(self.r.terms[acts]).at(rows.advice).T for view in views])
        changes = terms - terms[base, np.arange(len(rows))]
        variance = np.einsum("ant,ant->na", changes @ self.r.covariance[np.ix_(acts, acts)], changes)
        return Gains((changes @ self.r.coefficients[acts]).T, variance)

    def scorer(self, data: Dataset, held_out: Array) -> Scorer:
        return _MediatorScorer(self, data, held_out)

    def describe(self) -> str:
        return f"sparse regressions of the mediator and of the reward, which has {self.r.clear.sum()} clear terms"


class _MediatorScorer(Scorer):
    def __init__(self, model: MediatorModel, data: Dataset, held_out: Array) -> None:
        def predicted(index: Array) -> list[Array]:
            state, chances = model.propensity.predict(Rows.of(data, index))
            seen = model.features.after(state, model.features(data.mediator[index]))
            means = np.stack([model.r.values(view) for view in model.views(state)], axis=2)
            return [chances, means, model.r.values(View.plain(seen, data.n_actions)), model.origin(seen) / chances]

        self.rows = np.flatnonzero(held_out)
        self.each = np.arange(len(self.rows))
        self.taken = data.action[self.rows]
        own = self.each, self.taken
        chances, means, r, ratios = in_parts(predicted, self.rows)
        self.values = means[own]
        residuals = data.reward[self.rows] - r[own]
        self.ratios = np.minimum(ratios / ratios[own][:, None], MAX_RATIO)
        self.unseen = unseen_noise(data.reward[self.rows], r[own])
        self.by_action = self.values + self.ratios * residuals[:, None]
        odds = chances / np.maximum(chances[own], MIN_CHANCE)[:, None]
        odds[own] = 1
        self.by_advice = odds * (r - means[self.each, :, self.taken])

    def scores(self, choices: Choices) -> Array:
        to_taken = np.column_stack([choices.given(c)[self.rows, self.taken] for c in range(self.values.shape[1])])
        return (choices.logged[self.rows] * self.by_action + to_taken * self.by_advice).sum(axis=1)

    def unseen_variances(self, choices: Choices) -> Array:
        return (choices.logged[self.rows] * (self.ratios - 1)).sum(axis=1) ** 2 * self.unseen
