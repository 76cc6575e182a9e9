"""Confidence intervals from each episode's score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from confounded_envs import Dataset
from confounded_envs.support import Array


@dataclass(frozen=True)
class Interval:
    """An estimate, its standard error and its confidence interval."""

    value: float
    stderr: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"


def interval(scores: Array, data: Dataset, level: float) -> Interval:
    """The mean of per-episode scores. Each group counts as one draw, and exact frequencies have no error."""
    value = float(np.average(scores, weights=data.probability))
    if data.probability is not None:
        return Interval(value, 0.0, value, value)
    totals = np.bincount(clusters(data), scores - value)
    if len(totals) < 2:
        raise ValueError("an interval needs at least two episodes, or groups")
    stderr = float(np.sqrt(totals @ totals * len(totals) / (len(totals) - 1)) / len(scores))
    margin = float(stats.t.isf((1 - level) / 2, len(totals) - 1)) * stderr
    return Interval(value, stderr, value - margin, value + margin)


def difference(candidate: Array, other: Array, data: Dataset, level: float) -> Interval:
    """Scores that differ only by rounding are equal: their noise must not pass for a gain."""
    same = np.abs(candidate - other).max() <= 1e-7 * np.ptp(other)
    return interval(np.zeros(len(candidate)) if same else candidate - other, data, level)
