"""The rows that a sparse regression searches on. See "The regression" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs import Dataset
from confounded_envs.support import Array

SEARCH_ROWS = 30_000
SEARCH_CELLS = 3_000_000
TESTED_ROWS = 20_000  # A test on more would cost time, and find only faults too small to matter.


@dataclass(frozen=True)
class Sample:
    """What a regression needs to know of its rows: their weights, with a mean of 1, and which of them are dependent."""

    weight: Array
    cluster: Array | None = None

    def design_effect(self, residuals: Array) -> float:
        """How many times less the rows say than as many independent ones of equal weight would."""
        weighted = self.weight * residuals
        totals = weighted if self.cluster is None else np.bincount(self.cluster, weighted)
        return max(float(totals @ totals / (weighted @ residuals + 1e-300)), 1.0)

    def correlation(self, residuals: Array) -> float:
        """Between two rows of one cluster."""
        if self.cluster is None:
            return 0.0
        weighted = self.weight * residuals
        sizes, totals = (np.bincount(self.cluster, each) for each in (self.weight, weighted))
        pairs = sizes @ sizes - self.weight @ self.weight
        noise = weighted @ residuals / self.weight.sum()
        return float((totals @ totals - weighted @ weighted) / pairs / noise) if pairs > 1e-6 and noise else 0.0


def sample_of(data: Dataset, rows: Array) -> Sample:
    cluster = None if data.group is None else data.group[data.episode[rows]]
    weight = data.weight if data.probability is None else data.probability
    weight = np.ones(len(rows)) if weight is None else weight[data.episode[rows]]
    return Sample(weight / weight.mean(), cluster)


def subsample(data: Dataset, rng: np.random.Generator, most: int = SEARCH_ROWS) -> Array:
    """All the rows or, of a large table, as many as fit in bounded time and memory."""
    count = len(data.action)
    most = min(most, max(SEARCH_CELLS // max(data.observation.shape[1], 1), 2000))
    return np.arange(count) if count <= most else np.sort(rng.choice(count, most, replace=False))
