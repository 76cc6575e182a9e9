"""A pilot's cases in the order of their draws, and their outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from agents.agent.base import Agent
from agents.core.inputs import dummies
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array, warn

CHECK_LEVEL = 1e-4  # A pilot with no record is tested again at every look.
SORTED = 0.3  # A rank correlation of the outcome with the order.
MAX_COLUMNS = 100
BEYOND_CHANCE = 5  # Times as many repeated rows as like cases would give.
#: A few cases, and this share of those drawn, may have had their inputs corrected since the draw.
CORRECTED_CASES = 2
CORRECTED_SHARE = 0.05
ANOTHER_POLICY = "this pilot was drawn by another policy, and says nothing of this one: give that policy"


@dataclass(frozen=True)
class PilotOutcome:
    """``values`` are signed so that higher is better, and NaN where missing. Any ``bounds`` are known beforehand.

    For a censored time, ``events`` marks those that were seen, and ``until`` is the time that counts.
    """

    values: Array
    bounds: tuple[float, float] | None = None
    events: Array | None = None
    until: float | None = None

    @classmethod
    def of(cls, values: Array) -> PilotOutcome:
        """Values that are all 0 or 1, with either sign, are taken to be a yes or no."""
        known = values[~np.isnan(values)]
        ranges = (ends for ends in ((0.0, 1.0), (-1.0, 0.0)) if np.isin(known, ends).all())
        return cls(values, next(ranges, None))

    def signed(self, sign: int) -> PilotOutcome:
        if sign > 0:
            return self
        return PilotOutcome(0.0 - self.values, self.bounds and (-self.bounds[1], -self.bounds[0]))

    def less(self, costs: Array, most: tuple[float, float]) -> PilotOutcome:
        """``most`` has the least and the most that any case could cost."""
        bounds = self.bounds and (self.bounds[0] - most[1], self.bounds[1] - most[0])
        return replace(self, values=self.values - costs, bounds=bounds)

    def __getitem__(self, index: Array) -> PilotOutcome:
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
    def unrecorded(
        cls, agent: Agent, data: Dataset, drawn: Array, advice: Array, action: Array, propensity: Array
    ) -> PilotCases:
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
        features = np.hstack([data.observation, data.z])[:, :MAX_COLUMNS]
        inputs = np.hstack([features, dummies(data.recommendation, data.n_actions)])
        cases = cls(drawn, advice, action, share, np.full(len(drawn), -1), np.where(overridden, action, -1), inputs)
        cases.check_drawn_by(agent, data)
        return cases

    def check_drawn_by(self, agent: Agent, data: Dataset) -> None:
        """Refuse draws that the agent's own actions do not explain. ``data`` has the same cases, in the same order."""
        chances = action_probabilities(agent, data.history(0), data.n_actions)
        each = np.arange(len(self))
        follows = chances[each, self.advice]
        if_drawn = np.where(self.proposed < 0, follows < 1, chances[each, self.proposed] > 0)
        if_undrawn = (follows > 0) | (chances[each, self.action] > 0)
        unexplained = ~np.where(self.drawn, if_drawn, if_undrawn)
        if data.unfamiliar is not None:
            unexplained &= ~data.unfamiliar
        if unexplained.sum() > CORRECTED_CASES + CORRECTED_SHARE * self.drawn.sum():
            raise ValueError(f"{ANOTHER_POLICY}. This one would have proposed otherwise in {unexplained.sum():,} cases")

    @property
    def to_policy(self) -> Array:
        return self.drawn & (self.action != self.advice)

    def __len__(self) -> int:
        return len(self.drawn)

    def __getitem__(self, index: Array) -> PilotCases:
        return replace(self, **{name: values[index] for name, values in vars(self).items() if values is not None})


def are_copies(drawn: pd.DataFrame, inputs: Array, propensity: Array) -> bool:
    """Whether the drawn rows that repeat wholly are one case entered again, and not like cases.

    Like cases often get different draws. So do those that share a value of any one column, but for an id.
    """
    is_first = ~drawn.duplicated().to_numpy()
    repeated = drawn.duplicated(keep=False).to_numpy()[is_first].sum()
    keys = (pd.DataFrame(inputs), *(column for _, column in drawn.items()))
    differing = min(key[is_first].duplicated().sum() for key in keys)
    return bool(repeated * np.mean(2 * propensity * (1 - propensity)) > BEYOND_CHANCE * (differing + 1))


def unsorted_order(cases: PilotCases, outcome: PilotOutcome) -> Array:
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
