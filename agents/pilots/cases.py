"""A pilot's cases in the order of their draws, and their outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from confounded_envs.support import Array, warn

CHECK_LEVEL = 1e-4  # A pilot with no record is tested again at every look.
SORTED = 0.3  # A rank correlation of the outcome with the order.


@dataclass(frozen=True)
class Outcome:
    """``values`` are signed so that higher is better, and NaN where missing. Any ``bounds`` are known beforehand.

    For a censored time, ``events`` marks those that were seen, and ``until`` is the time that counts.
    """

    values: Array
    bounds: tuple[float, float] | None = None
    events: Array | None = None
    until: float | None = None

    @classmethod
    def of(cls, values: Array) -> Outcome:
        """Values that are all 0 or 1, with either sign, are taken to be a yes or no."""
        known = values[~np.isnan(values)]
        ranges = (ends for ends in ((0.0, 1.0), (-1.0, 0.0)) if np.isin(known, ends).all())
        return cls(values, next(ranges, None))

    def less(self, costs: Array, most: tuple[float, float]) -> Outcome:
        """``most`` has the least and the most that any case could cost."""
        bounds = self.bounds and (self.bounds[0] - most[1], self.bounds[1] - most[0])
        return replace(self, values=self.values - costs, bounds=bounds)

    def __getitem__(self, index: Any) -> Outcome:
        return replace(self, values=self.values[index], events=None if self.events is None else self.events[index])


@dataclass(frozen=True)
class PilotCases:
    """Arrays with an entry for each case.

    Attributes:
        advice, action: the advice, and the action that the draw called for.
        share: a drawn case's chance of the policy's action.
        given: the action that was recorded as given, or -1.
        proposed: the policy's action, or -1 where that is not known.
        inputs: (cases, columns) that were known before the draw, to forecast the outcome from.
        is_due: whether its outcome should be known by now. ``None`` if the user has not said.
    """

    drawn: Array
    advice: Array
    action: Array
    share: Array
    given: Array
    proposed: Array
    inputs: Array
    is_due: Array | None = None

    @classmethod
    def unrecorded(cls, drawn: Array, advice: Array, action: Array, propensity: Array, inputs: Array) -> PilotCases:
        """With no record, the action is taken to be the one that was drawn, if the draws' own chances allow that."""
        overridden = action != advice
        share = np.where(overridden, propensity, 1 - propensity)
        if not drawn.any() or not ((share[drawn] > 0) & (share[drawn] < 1)).all():
            raise ValueError("a running interval needs a pilot: cases that were drawn, each with its propensity")
        excess = (overridden - share)[drawn].sum()
        variance = (share * (1 - share))[drawn].sum()
        shares = np.unique(share[drawn].round(6))
        is_mirrored = len(shares) == 2 and np.isclose(shares.sum(), 1)
        if is_mirrored or 2 * stats.norm.sf(abs(excess) / np.sqrt(variance)) < CHECK_LEVEL:
            raise ValueError(
                f"the actions do not match the stated propensity: {overridden[drawn].mean():.0%} of the drawn cases "
                "left the advice. This pilot has no record, so restore the action that was drawn wherever another "
                "was given"
            )
        return cls(drawn, advice, action, share, np.full(len(drawn), -1), np.where(overridden, action, -1), inputs)

    @property
    def to_policy(self) -> Array:
        return self.drawn & (self.action != self.advice)

    def __len__(self) -> int:
        return len(self.drawn)

    def __getitem__(self, index: Any) -> PilotCases:
        arrays: dict[str, Any] = {name: None if x is None else x[index] for name, x in vars(self).items()}
        return PilotCases(**arrays)


def unsorted_order(cases: PilotCases, outcome: Outcome) -> Array:
    """For a pilot with no record: the table's order or, if that follows the outcome or the draw, a shuffle."""
    order = np.arange(len(cases))
    known = np.flatnonzero(~np.isnan(outcome.values))
    sortings = (known, outcome.values[known]), (order[cases.drawn], cases.action[cases.drawn]), (order, cases.drawn)
    for places, values in sortings:
        if len(places) > 20 and np.ptp(values * 1.0):
            link = stats.spearmanr(places, values)
            if abs(link.statistic) > SORTED and link.pvalue < CHECK_LEVEL:
                warn(
                    "this pilot has no record, and its rows seem to have been sorted, so they were read in a random "
                    "order"
                )
                return np.random.default_rng(0).permutation(order)
    return order
