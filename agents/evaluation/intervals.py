"""Confidence intervals from each episode's score."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from agents.core.errors import NotApplicable
from agents.core.folds import clusters
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array


@dataclass(frozen=True)
class Interval:
    """An estimate, its standard error and its confidence interval."""

    value: float
    stderr: float
    low: float
    high: float

    def negated(self) -> Interval:
        return Interval(0.0 - self.value, self.stderr, 0.0 - self.high, 0.0 - self.low)

    def __str__(self) -> str:
        return f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"


@dataclass(frozen=True)
class Scored:
    """A score for each episode, whose mean is a value or a gain.

    Attributes:
        lower: the scores or, where the value is only bounded, those of its lower bound.
        upper: those of its upper bound, if there is one.
        extra_variance: the variance of the mean that no score shows, as from refitting.
        denominators: where the mean is a ratio, each episode's part in its denominator.
        tests: where it was chosen among several, how many independent tests that counts as.
    """

    lower: Array
    upper: Array | None = None
    extra_variance: float = 0.0
    denominators: Array | None = None
    tests: float = 1.0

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
            max(self.tests, other.tests),
        )

    def widened(self, variance: float) -> Scored:
        return replace(self, extra_variance=self.extra_variance + variance)


@dataclass(frozen=True)
class Draws:
    """How episodes make up a sample. Each cluster counts as one draw, and exact frequencies have no error.

    Attributes:
        reach: the lowest and the highest value that a ratio can have.
        imputed_share: what imputed values add to the variance of a gain, as a share of it.
        imputed_freedom: the degrees of freedom of that addition.
    """

    weight: Array
    cluster: Array
    level: float
    exact: bool = False
    reach: tuple[float, float] = (-np.inf, np.inf)
    imputed_share: float = 0.0
    imputed_freedom: float = np.inf

    @classmethod
    def of(cls, data: Dataset, level: float) -> Draws:
        return cls(sample_of(data, data.starts).weight, clusters(data), level, data.probability is not None)

    def for_all(self, tests: float) -> Draws:
        """With intervals that hold for so many tests at once, by Bonferroni's inequality."""
        return replace(self, level=1 - (1 - self.level) / max(tests, 1))

    def mean(self, scores: Array) -> float:
        return float(self.weight @ scores / self.weight.sum())

    def covariance(self, *scores: Array) -> Array:
        """Of the means of some scores."""
        totals = np.array([np.bincount(self.cluster, self.weight * (each - self.mean(each))) for each in scores])
        count = totals.shape[1]
        if count < 2:
            raise NotApplicable("an interval needs at least two episodes, or groups")
        return totals @ totals.T * count / (count - 1) / self.weight.sum() ** 2

    def variance(self, scores: Array) -> float:
        """Of their mean."""
        return 0.0 if self.exact else float(self.covariance(scores)[0, 0])

    def imputation_variance(self, gains: Scored) -> float:
        return self.imputed_share * self.variance(gains.lower)

    @property
    def critical(self) -> float:
        return self._quantile(self._freedom)

    def bounds(self, scored: Scored) -> tuple[float, float]:
        return self.mean(scored.lower), self.mean(scored.highest)

    def value(self, scored: Scored) -> Interval:
        """With bounds, the estimate is the lower one, and the interval spans both."""
        if scored.tests > 1:
            return self.for_all(scored.tests).value(replace(scored, tests=1.0))
        if scored.denominators is not None and scored.lower.any():
            return self._ratio(scored.lower, scored.denominators, scored.extra_variance)
        lower = self._interval(scored.lower, scored.extra_variance)
        if scored.upper is None:
            return lower
        upper = self._interval(scored.upper, scored.extra_variance)
        return replace(lower, high=max(upper.high, lower.high))

    def gain(self, gains: Scored) -> Interval:
        low, high = self.reach
        return replace(self, reach=(low - high, high - low)).value(gains.widened(self.imputation_variance(gains)))

    def gain_among(self, gains: Scored, inside: Array) -> Interval:
        """The mean gain of the episodes ``inside``, where the others gain nothing."""
        share = self.mean(inside)

        def per_episode(scores: Array) -> Array:
            mean = self.mean(scores) / share
            return mean + (scores - mean * inside) / share

        upper = None if gains.upper is None else per_episode(gains.upper)
        return self.gain(Scored(per_episode(gains.lower), upper, denominators=gains.denominators))

    @property
    def _freedom(self) -> int:
        return max(int(self.cluster.max()), 1)

    def _quantile(self, freedom: float) -> float:
        return float(stats.t.isf((1 - self.level) / 2, freedom))

    def _interval(self, scores: Array, extra_variance: float) -> Interval:
        """With Satterthwaite's degrees of freedom: few, where a few draws make most of the variance.

        Skewed scores understate their error just when their long tail is missed. So that side reaches further, by the
        first term of Cornish and Fisher's expansion for Student's t.
        """
        value = self.mean(scores)
        stderr = 0.0 if self.exact else float(np.sqrt(self.variance(scores) + extra_variance))
        totals = np.bincount(self.cluster, self.weight * (scores - value))
        totals = totals / (np.abs(totals).max() or 1.0)
        squares = totals**2
        spread = ((squares - squares.mean()) ** 2).sum()
        freedom = np.clip(2 * squares.sum() ** 2 / (spread + 1e-12), 1, self._freedom)
        if not stderr:
            return Interval(value, 0.0, value, value)
        reach = self._quantile(1 / (1 / freedom + 1 / self.imputed_freedom))
        skew = float(squares @ totals / (squares.sum() ** 1.5 or 1.0))
        lean = skew * (2 * stats.norm.isf((1 - self.level) / 2) ** 2 + 1) / 6
        low, high = value - stderr * (reach + max(-lean, 0)), value + stderr * (reach + max(lean, 0))
        return Interval(value, stderr, float(low), float(high))

    def _ratio(self, scores: Array, denominators: Array, extra_variance: float) -> Interval:
        """Fieller's interval, which stays honest when the denominator may be zero. It is then all of ``reach``.

        It keeps each v whose error ``mean - v`` passes the t-test with the scores ``scores + (mean - v) denominators``.
        """
        value = self.mean(scores)
        covariance = self.covariance(scores, denominators)
        square = self._quantile(min(self._freedom, self.imputed_freedom)) ** 2
        variance = covariance[0, 0] + extra_variance
        a = 1 - square * covariance[1, 1]
        b = square * covariance[0, 1]
        low, high = self.reach
        if a > 0:
            root = np.sqrt(b * b + a * square * variance)
            low, high = np.clip([value - (b + root) / a, value - (b - root) / a], low, high)
        return Interval(float(np.clip(value, low, high)), float(np.sqrt(variance)), float(low), float(high))


def excess(candidate: Array, other: Array) -> Array:
    """Scores that differ only by rounding are equal: their noise must not pass for a gain."""
    same = np.abs(candidate - other).max() <= 1e-7 * np.ptp(other)
    return np.zeros(len(candidate)) if same else candidate - other
