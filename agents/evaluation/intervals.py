"""Confidence intervals from each episode's score.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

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
class Draws:
    """How episodes make up a sample. Each cluster counts as one draw, and exact frequencies have no error."""

    weight: Array
    cluster: Array
    level: float
    exact: bool = False

    @classmethod
    def of(cls, data: Dataset, level: float) -> Draws:
        return cls(sample_of(data, data.starts).weight, clusters(data), level, data.probability is not None)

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

    @property
    def critical(self) -> float:
        return float(stats.t.isf((1 - self.level) / 2, max(self.cluster.max(), 1)))

    def freedom(self, scores: Array) -> float:
        """Satterthwaite's degrees of freedom of their variance: few, where a few draws make most of it."""
        squares = np.bincount(self.cluster, self.weight * (scores - self.mean(scores))) ** 2
        squares = squares / (squares.max() or 1.0)
        spread = ((squares - squares.mean()) ** 2).sum()
        return float(np.clip(2 * squares.sum() ** 2 / (spread + 1e-12), 1, max(self.cluster.max(), 1)))

    def interval(self, scores: Array, extra_variance: float = 0.0, most_freedom: float = np.inf) -> Interval:
        value = self.mean(scores)
        stderr = 0.0 if self.exact else float(np.sqrt(self.variance(scores) + extra_variance))
        reach = stderr and stderr * float(
            stats.t.isf((1 - self.level) / 2, 1 / (1 / self.freedom(scores) + 1 / most_freedom))
        )
        return Interval(value, stderr, value - reach, value + reach)

    def difference(self, candidate: Array, other: Array) -> Interval:
        return self.interval(excess(candidate, other))

    def ratio(
        self, scores: Array, denominators: Array, reach: tuple[float, float], extra_variance: float, most_freedom: float
    ) -> Interval:
        """Fieller's interval, which stays honest when the denominator may be zero. It is then all of ``reach``.

        It keeps each v whose error ``mean - v`` passes the t-test with the scores ``scores + (mean - v) denominators``.
        """
        value = self.mean(scores)
        covariance = self.covariance(scores, denominators)
        square = stats.t.isf((1 - self.level) / 2, min(max(self.cluster.max(), 1), most_freedom)) ** 2
        variance = covariance[0, 0] + extra_variance
        a = 1 - square * covariance[1, 1]
        b = square * covariance[0, 1]
        low, high = reach
        if a > 0:
            root = np.sqrt(b * b + a * square * variance)
            low, high = np.clip([value - (b + root) / a, value - (b - root) / a], low, high)
        return Interval(float(np.clip(value, low, high)), float(np.sqrt(variance)), float(low), float(high))


def excess(candidate: Array, other: Array) -> Array:
    """Scores that differ only by rounding are equal: their noise must not pass for a gain."""
    same = np.abs(candidate - other).max() <= 1e-7 * np.ptp(other)
    return np.zeros(len(candidate)) if same else candidate - other
