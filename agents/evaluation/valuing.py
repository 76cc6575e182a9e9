"""From one step's scores to intervals: of a value, of a gain, and of the gain among some rows.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agents.core.costs import Costs
from agents.core.rare_actions import check_support
from agents.evaluation.intervals import Draws, Interval, excess
from agents.identification.scores import Choices, Scores
from confounded_envs.support import Array, one_hot

REDRAWS = 6  # Of the gaps. Each costs a scoring of the whole table.
#: One policy for all folds, or for each fold one that has not seen its rows.
Policies = Choices | Sequence[Choices]


@dataclass(frozen=True)
class Scored:
    """Each row's score, or the scores of its two bounds.

    ``refit_variance`` is the variance that comes from refitting.
    """

    lower: Array
    upper: Array
    refit_variance: float = 0.0

    def less(self, other: Scored) -> Scored:
        refit_variance = self.refit_variance + other.refit_variance
        return Scored(excess(self.lower, other.upper), excess(self.upper, other.lower), refit_variance)


class Valuer:
    """Every figure is net of ``costs``. Imputed values add ``gap_share`` of its own variance to that of a gain."""

    def __init__(self, scores: Scores, level: float, costs: Costs | None = None, gap_share: float = 0.0) -> None:
        self.scores = scores
        self.costs = costs
        self.data = scores.data
        self.gap_share = gap_share
        self.draws = Draws.of(scores.data, level)
        self.denominators = scores.denominators()
        advised = self.data.advised if self.data.advised.any() else ~self.data.advised
        #: Turns a mean over all rows into one over those whose advice is known.
        self.known = advised / self.draws.mean(advised)

    @cached_property
    def following(self) -> Scored:
        """The expert or, in a trial that recorded no advice, the draws themselves."""
        data = self.data
        if data.advised.any() and (data.randomized.any() or (data.action != data.recommendation).any()):
            return self.scored(Choices.taking(lambda advice: advice, data))
        earned = data.reward - self.costs.action[data.action] if self.costs else data.reward
        return Scored(earned, earned)

    def held_out(self, tables: Sequence[Array]) -> Array:
        """From each fold's array for all rows, each row's own."""
        return self.scores.gather([table[fold.held_out] for fold, table in zip(self.scores.folds, tables, strict=True)])

    def scored(self, policies: Policies) -> Scored:
        """The noise of each fold also moves the other folds' policies, which no row's score shows.

        Two refits differ by two folds. So half the variance of their difference is added for each other fold, and once
        more for the policy that is fitted on everything.
        """
        each = [policies] * len(self.scores.folds) if isinstance(policies, Choices) else list(policies)
        chosen = self.held_out([policy.logged for policy in each])
        advice = self.data.recommendation
        unknown = chosen * ~(self.scores.possible[advice] | one_hot(self.data.action, self.data.n_actions).astype(bool))
        check_support(self.data, unknown, ~unknown.any(axis=0), len(advice))
        lower = self.scores.of(each)
        upper = self.scores.upper(each)
        refit_variance = 0.0
        if not isinstance(policies, Choices):
            between = self.draws.covariance(lower - self.scores.of(each[1:] + each[:1]))[0, 0]
            refit_variance = float(between / 2 / np.mean([fold.held_out for fold in self.scores.folds]))
        paid: Any = 0.0
        if self.costs:
            paid = (chosen * self.costs.given(advice)).sum(axis=1)
            paid = (mean := self.draws.mean(self.known * paid)) + self.known * (paid - mean)
        return Scored(lower - paid, (lower if upper is None else upper) - paid, refit_variance)

    def interval(self, scored: Scored, is_gain: bool = True) -> Interval:
        """With bounds, the estimate is the lower one, and the interval spans both."""
        if is_gain and self.gap_share:
            added = self.gap_share * self.draws.covariance(scored.lower)[0, 0]
            scored = replace(scored, refit_variance=scored.refit_variance + added)
        # Rubin's degrees of freedom, for a variance that comes from few imputations.
        freedom = (REDRAWS - 1) * (1 + 1 / self.gap_share) ** 2 if self.gap_share else np.inf
        if self.denominators is not None and scored.lower.any() and scored is not self.following:
            low = self.data.reward.min()
            high = self.data.reward.max()
            if self.costs:
                paid = np.abs(self.costs.action).max() + self.costs.override
                low = low - paid
                high = high + paid
            reach = (low - high, high - low) if is_gain else (low, high)
            return self.draws.ratio(scored.lower, self.denominators, reach, scored.refit_variance, freedom)
        lower = self.draws.interval(scored.lower, scored.refit_variance, freedom)
        upper = self.draws.interval(scored.upper, scored.refit_variance, freedom)
        return replace(lower, high=max(upper.high, lower.high))

    def gain(self, policies: Policies) -> Interval:
        return self.interval(self.scored(policies).less(self.following))

    def gain_among(self, policies: Policies, inside: Array) -> Interval:
        """The mean gain of the rows ``inside``, from a policy that leaves all other rows to the expert."""
        gains = self.scored(policies).less(self.following)
        inside = inside * self.known
        share = self.draws.mean(inside)

        def per_row(scores: Array) -> Array:
            mean = self.draws.mean(scores) / share
            return mean + (scores - mean * inside) / share

        return self.interval(Scored(per_row(gains.lower), per_row(gains.upper)))
