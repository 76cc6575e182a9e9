"""A cap on the share of decisions that are overridden, which also holds on new rows. See "Limits" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.core.saving import saveable
from agents.regression.sample import Sample
from confounded_envs.support import Array, one_hot

RISK = 0.05  # The chance that the share overridden in the population exceeds the budget.
MAX_TRIES = 6  # Each follows a policy through a model.
NEARLY_ALL = 0.9  # Of the budget. A policy that uses so much ends the search.


def affordable_share(budget: float, sample: Sample) -> float:
    """The largest share of these rows at which that risk is kept."""
    rows = sample.weight.sum() ** 2 / (sample.weight @ sample.weight)
    return 1.0 if budget >= 1 else max(float(stats.binom.ppf(RISK, int(rows), budget)) - 1, 0) / rows


def deployable_share(most: float, spent: Callable[[float], float]) -> float:
    """The largest share of the logged rows, up to ``most``, at which the part of the budget ``spent`` is at most 1.

    Overrides can lead to states that call for more of them. The search is by false position, from no override at all.
    """
    if not most or (spent_above := spent(most)) <= 1:
        return most
    below, spent_below, above = 0.0, 0.0, most
    for _ in range(MAX_TRIES - 1):
        step = ((1 + NEARLY_ALL) / 2 - spent_below) / (spent_above - spent_below)
        if above < most and not below:  # The first overrides cost the most, so a line errs on the same side again.
            step = min(step, 0.5)
        share = below + (above - below) * step
        if (found := spent(share)) > 1:
            above, spent_above = share, found
        else:
            below, spent_below = share, found
        if spent_below >= NEARLY_ALL:
            break
    return below


@saveable
@dataclass(frozen=True)
class Cap:
    """An override must be worth more than ``price``. One that is worth just that is made with chance ``at_price``."""

    price: float
    at_price: float

    @classmethod
    def fit(cls, worth: Array, weight: Array, share: float, floor: float = 0.0) -> Cap:
        """The lowest price, from ``floor`` up, at which at most this share of the weight is overridden."""
        weight = weight / weight.sum()
        if weight[worth > floor].sum() <= share:
            return cls(floor, 0.0)
        order = np.argsort(-worth, kind="stable")
        price = float(worth[order[min(int(np.searchsorted(np.cumsum(weight[order]), share, "right")), len(order) - 1)]])
        above = cls(price, 0.0)(worth)
        level = cls(price, 1.0)(worth)
        tied = level - above
        return cls(price, float(np.clip((share - weight @ above) / (weight @ tied), 0, 1)) if tied.sum() > 1 else 0.0)

    def __call__(self, worth: Array) -> Array:
        """The chance of each override."""
        return np.where(np.isclose(worth, self.price, rtol=1e-9, atol=0), self.at_price, worth > self.price)


def overriding(advice: Array, other: Array, chance: Array, n_actions: int) -> Array:
    """(rows, actions) probabilities, where the other action is taken with this chance."""
    return one_hot(advice, n_actions) * (1 - chance[:, None]) + one_hot(other, n_actions) * chance[:, None]
