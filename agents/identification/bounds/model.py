"""A bound G on confounding, which needs nothing but the log.

Let the law of R(a) among those advised c be within a factor G of its law among those advised a, given s. Then

    m(a, c, s) >= mean / G + (1 - 1 / G) tail,

and the bound is sharp. ``mean`` is that of R given (A = a, s), and ``tail`` is the mean of its lowest ``1 / (1 + G)``
share. With Q that quantile, the bound is the mean of ``R / G + (1 - 1 / G) (Q + (1 + G) min(R - Q, 0))``. A wrong Q
only lowers that mean, so the scores, which correct the fitted bound by inverse chances, stay on the safe side. The
upper bound is the same for -R.

See "A bound" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from agents.core.chunks import in_parts
from agents.core.inputs import Rows
from agents.core.rare_actions import supported_in
from agents.core.saving import saveable
from agents.identification.bounds.reward_laws import CellRewards, FittedRewards, Laws, LocationScale, has_full_cells
from agents.identification.propensity import MIN_CHANCE, Propensity
from agents.identification.scores import Choices, EffectModel, Scorer, any_advice
from agents.regression.sample import subsample
from agents.regression.sparse_q import Gains
from confounded_envs import Dataset
from confounded_envs.support import Array

STRENGTH_ROWS = 2000
STRENGTH_QUANTILE = 0.95  # The largest move would rest on one row.


def worst_case(laws: Laws, law: LocationScale, bound: float, sign: int) -> tuple[Array, Array]:
    """Q and the lower bound for ``sign * R``, each (rows, actions)."""
    laws = laws if sign > 0 else laws.negated()
    quantile, tail = laws.low_tail(1 / (1 + bound))
    own = law.group, np.arange(law.mean.shape[1])
    shortfall = (1 - 1 / bound) * (laws.mean - tail)[own] * law.scale
    return sign * law.centre + law.scale * quantile[own], sign * law.mean - shortfall


@saveable
@dataclass(frozen=True)
class BoundModel(EffectModel):
    bounds: ClassVar[bool] = True

    propensity: Propensity
    rewards: CellRewards | FittedRewards
    bound: float
    allowed: Array

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator, bound: float) -> BoundModel:
        searched = subsample(data, rng)
        propensity = Propensity.fit(data, searched)
        rewards = CellRewards.fit(data) if has_full_cells(data) else FittedRewards.fit(data, propensity.basis, searched)
        return cls(propensity, rewards, bound, supported_in(data))

    @property
    def possible(self) -> Array:
        return any_advice(self.allowed)

    def _gains(self, rows: Rows, base: Array) -> Gains:
        """Worst cases, over the advice: no other base has one."""
        law = self.rewards(rows)
        own = (np.arange(len(rows)), rows.advice)
        gains = worst_case(self.rewards.laws, law, self.bound, 1)[1] - law.mean[own][:, None]
        variance = law.variance + law.variance[own][:, None]
        gains[own] = variance[own] = 0
        return Gains(np.where(np.isfinite(variance), gains, 0), variance)

    def scorer(self, data: Dataset, held_out: Array) -> Scorer:
        def predicted(index: Array) -> list[Array]:
            rows = Rows.of(data, index)
            return [self.propensity.predict(rows)[1], *vars(self.rewards(rows)).values()]

        chances, *law = in_parts(predicted, rows := np.flatnonzero(held_out))
        return BoundScorer(data, rows, chances, LocationScale(*law), self.rewards.laws, self.bound)

    def as_saved(self) -> BoundModel:
        """A law lists the logged rewards. Acting needs only its mean, and that of its low tail."""
        share = 1 / (1 + self.bound)
        laws = self.rewards.laws
        tail = laws.low_tail(share)[1]
        values = np.stack([tail, (laws.mean - share * tail) / (1 - share)], axis=-1)
        masses = np.broadcast_to([share, 1 - share], values.shape)
        return replace(self, rewards=replace(self.rewards, laws=Laws(values, masses)))

    def describe(self) -> str:
        kind = "each state's own rewards" if isinstance(self.rewards, CellRewards) else "a sparse regression"
        return f"worst cases at G = {self.bound:g}, from {kind}"

    def column_strengths(self, data: Dataset) -> dict[str, float]:
        """For each recorded column, the G that it would call for were it hidden, in all but 1 row in 20.

        That is how far the odds of the advice move when the column is replaced by other rows' values.
        """
        rng = np.random.default_rng(0)
        found = {}
        rows = Rows.of(data, subsample(data, rng, STRENGTH_ROWS))
        factors, chances = self.propensity.predict(rows)
        used = np.concatenate([factors.variable[logit.terms].ravel() for logit in self.propensity.advice.logits])
        start = 1  # The constant comes first.
        for column in (*data.schema.state, *data.schema.z):
            variables = np.arange(start, start := start + len(column.features))
            own = np.isin(factors.variable, variables)
            average = chances
            if np.isin(variables, used).any():
                average = np.zeros_like(chances)
                values = factors.values.copy()
                for _ in range(16):
                    values[own] = factors.values[own][:, rng.permutation(len(rows))]
                    average += self.propensity.advice(replace(factors, values=values)) / 16
            moves = np.abs(special.logit(chances) - special.logit(average)).max(axis=1)
            found[column.name] = float(np.exp(np.quantile(moves, STRENGTH_QUANTILE)))
        return dict(sorted(found.items(), key=lambda item: -item[1]))


@dataclass
class BoundScorer(Scorer):
    data: Dataset
    rows: Array
    chances: Array
    law: LocationScale
    laws: Laws
    bound: float

    def __post_init__(self) -> None:
        self.values = self.law.mean

    def scores(self, choices: Choices) -> Array:
        return self._lower(choices, 1)

    def upper_scores(self, choices: Choices) -> Array:
        return -self._lower(choices, -1)

    def _lower(self, choices: Choices, sign: int) -> Array:
        taken = self.data.action[self.rows]
        reward = sign * self.data.reward[self.rows]
        bound = self.bound
        own = np.arange(len(taken)), taken
        quantile, worst = worst_case(self.laws, self.law, bound, sign)
        tail = quantile[own] + (1 + bound) * np.minimum(reward - quantile[own], 0)
        residuals = reward / bound + (1 - 1 / bound) * tail - worst[own]
        to_taken = np.column_stack([choices.given(c)[self.rows, taken] for c in range(self.data.n_actions)])
        to_taken[own] = 0
        weight = (self.chances * to_taken).sum(axis=1) / np.maximum(self.chances[own], MIN_CHANCE)
        worst[own] = reward
        return (choices.logged[self.rows] * worst).sum(axis=1) + weight * residuals
