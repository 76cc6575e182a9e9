"""From scores to the interval of a value, of a gain, and of the gain among some episodes, whoever made the scores.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.costs import Costs
from agents.evaluation.intervals import Draws, Interval, excess
from confounded_envs import Dataset
from confounded_envs.support import Array


@dataclass(frozen=True)
class Scored:
    """A score for each episode, whose mean is a value or a gain.

    Attributes:
        lower: the scores or, where the value is only bounded, those of its lower bound.
        upper: those of its upper bound, if there is one.
        extra_variance: the variance of the mean that no score shows, as from refitting.
        denominators: where the mean is a ratio, each episode's part in its denominator.
    """

    lower: Array
    upper: Array | None = None
    extra_variance: float = 0.0
    denominators: Array | None = None

    @property
    def highest(self) -> Array:
        return self.lower if self.upper is None else self.upper

    def less(self, other: Scored) -> Scored:
        is_bounded = self.upper is not None or other.upper is not None
        return Scored(
            excess(self.lower, other.highest),
            excess(self.highest, other.lower) if is_bounded else None,
            self.extra_variance + other.extra_variance,
            other.denominators if self.denominators is None else self.denominators,
        )

    def widened(self, variance: float) -> Scored:
        return replace(self, extra_variance=self.extra_variance + variance)


@dataclass(frozen=True)
class Uncertainty:
    """What an interval needs to know of the log.

    Attributes:
        reach: the lowest and the highest value that a ratio can have.
        imputed_share: what imputed values add to the variance of a gain, as a share of it.
        imputed_freedom: the degrees of freedom of that addition.
    """

    draws: Draws
    reach: tuple[float, float] = (-np.inf, np.inf)
    imputed_share: float = 0.0
    imputed_freedom: float = np.inf

    @classmethod
    def of_one_step(cls, data: Dataset, level: float, costs: Costs | None) -> Uncertainty:
        paid = most_paid(costs)
        return cls(Draws.of(data, level), (data.reward.min() - paid, data.reward.max() + paid))

    def at_level(self, level: float) -> Uncertainty:
        return replace(self, draws=replace(self.draws, level=level))

    def imputation_variance(self, gain: Scored) -> float:
        return self.imputed_share * self.draws.variance(gain.lower)

    def bounds(self, scored: Scored) -> tuple[float, float]:
        return self.draws.mean(scored.lower), self.draws.mean(scored.highest)

    def value(self, scored: Scored) -> Interval:
        return self._interval(scored, self.reach)

    def gain(self, scored: Scored) -> Interval:
        low, high = self.reach
        return self._interval(scored.widened(self.imputation_variance(scored)), (low - high, high - low))

    def gain_among(self, gains: Scored, inside: Array) -> Interval:
        """The mean gain of the episodes ``inside``, where the others gain nothing."""
        share = self.draws.mean(inside)

        def per_episode(scores: Array) -> Array:
            mean = self.draws.mean(scores) / share
            return mean + (scores - mean * inside) / share

        upper = None if gains.upper is None else per_episode(gains.upper)
        return self.gain(Scored(per_episode(gains.lower), upper, denominators=gains.denominators))

    def _interval(self, scored: Scored, reach: tuple[float, float]) -> Interval:
        """With bounds, the estimate is the lower one, and the interval spans both."""
        freedom = self.imputed_freedom
        if scored.denominators is not None and scored.lower.any():
            return self.draws.ratio(scored.lower, scored.denominators, reach, scored.extra_variance, freedom)
        lower = self.draws.interval(scored.lower, scored.extra_variance, freedom)
        if scored.upper is None:
            return lower
        upper = self.draws.interval(scored.upper, scored.extra_variance, freedom)
        return replace(lower, high=max(upper.high, lower.high))


def most_paid(costs: Costs | None) -> float:
    """How far costs can move one step's reward."""
    return float(np.abs(costs.action).max() + costs.override) if costs else 0.0
