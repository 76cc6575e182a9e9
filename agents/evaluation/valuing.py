"""Any policy's scores on one step, from a way's cross-fitted models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.core.costs import Costs
from agents.core.rare_actions import check_support
from agents.evaluation.intervals import Draws, Interval, Scored
from agents.identification.scores import Choices, Scores
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

#: One policy for all folds, or for each fold one that has not seen its rows.
Policies = Choices | Sequence[Choices]


@dataclass(frozen=True)
class Valuer:
    """Every figure is net of ``costs``."""

    scores: Scores
    costs: Costs | None
    draws: Draws

    @classmethod
    def of(cls, scores: Scores, level: float, costs: Costs | None = None) -> Valuer:
        data = scores.data
        reach = data.reward.min() - most_paid(costs), data.reward.max() + most_paid(costs)
        return cls(scores, costs, replace(Draws.of(data, level), reach=reach))

    def without_costs(self) -> Valuer:
        reach = self.data.reward.min(), self.data.reward.max()
        return Valuer(self.scores, None, replace(self.draws, reach=reach))

    @property
    def data(self) -> Dataset:
        return self.scores.data

    @cached_property
    def known(self) -> Array:
        """Turns a mean over all rows into one over those whose advice is known."""
        advised = self.data.advised if self.data.advised.any() else ~self.data.advised
        return advised / self.draws.mean(advised)

    @cached_property
    def following(self) -> Scored:
        """The expert or, in a trial that recorded no advice, the draws themselves."""
        data = self.data
        if data.advised.any() and (data.randomized.any() or (data.action != data.recommendation).any()):
            return replace(self.scored(Choices.taking(lambda advice: advice, data)), denominators=None)
        return Scored(data.reward - self.costs.action[data.action] if self.costs else data.reward)

    def held_out(self, tables: Sequence[Array]) -> Array:
        """From each fold's array for all rows, each row's own."""
        return self.scores.gather([table[fold.held_out] for fold, table in zip(self.scores.folds, tables, strict=True)])

    def chosen(self, policies: Sequence[Choices]) -> Array:
        """(rows, actions): what each row's own policy does."""
        return self.held_out([policy.logged for policy in policies])

    def scored(self, policies: Policies) -> Scored:
        """The noise of each fold also moves the other folds' policies, which no row's score shows.

        Two refits differ by two folds. So half the variance of their difference is added for each other fold, and once
        more for the policy that is fitted on everything.
        """
        each = [policies] * len(self.scores.folds) if isinstance(policies, Choices) else list(policies)
        chosen = self.chosen(each)
        advice = self.data.recommendation
        untaken = 1 - one_hot(self.data.action, self.data.n_actions)
        # A rare action may have enough rows in some folds only, and each fold's policy is scored by its own model.
        unshown = (~fold.model.possible[advice] for fold in self.scores.folds)
        unknown = untaken * self.held_out([policy.logged * own for policy, own in zip(each, unshown, strict=True)])
        check_support(self.data, unknown, ~unknown.any(axis=0), len(advice))
        lower = self.scores.of(each)
        upper = self.scores.upper(each)
        refit_variance = 0.0
        if any(policy is not each[0] for policy in each):
            between = self.draws.variance(lower - self.scores.of(each[1:] + each[:1]))
            refit_variance = between / 2 / float(np.mean([fold.held_out for fold in self.scores.folds]))
        extra = refit_variance
        if (unseen := self.scores.unseen_variances(each)) is not None:
            extra += max(float(self.draws.weight**2 @ unseen), 0) / self.draws.weight.sum() ** 2
        paid = self._paid(chosen)
        return Scored(lower - paid, None if upper is None else upper - paid, extra, self.scores.denominators())

    def _paid(self, chosen: Array) -> Array | float:
        """Each row's score for the costs, which only the rows whose advice is known can show."""
        if not self.costs:
            return 0.0
        paid = (chosen * self.costs.given(self.data.recommendation)).sum(axis=1)
        mean = self.draws.mean(self.known * paid)
        return mean + self.known * (paid - mean)

    def gains(self, policies: Policies) -> Scored:
        return self.scored(policies).less(self.following)

    def gain(self, policies: Policies) -> Interval:
        return self.draws.gain(self.gains(policies))

    def gain_among(self, policies: Policies, inside: Array) -> Interval:
        """The mean gain of the rows ``inside``, from a policy that leaves all other rows to the expert."""
        return self.draws.gain_among(self.gains(policies), inside * self.known)


def most_paid(costs: Costs | None) -> float:
    """How far costs can move one step's reward."""
    return float(np.abs(costs.action).max() + costs.override) if costs else 0.0
