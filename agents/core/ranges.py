"""The numbers that a policy knows from its log, and the returns that a log allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.support import Array

TAIL = 0.1  # The share of the rows that make a tail.
TAIL_LENGTHS = 2.0  # Then even a tail as heavy as Cauchy's passes its bound only once in three logs' worth of rows.
LEAST_MARGIN = 0.5  # Of the logged range.
ROUNDING = 1e-6  # A number that was stored in single precision is still the same number.
QUANTILE_ROWS = 2000


@saveable
@dataclass(frozen=True)
class Ranges:
    """For each feature of the state and then of Z, the bounds past which a number is far from all in the log."""

    low: Array
    high: Array

    @classmethod
    def of(cls, data: Dataset) -> Ranges:
        """A side with a long tail gets a wide margin, and a constant gets none."""
        parts = data.observation, data.z
        least = np.concatenate([part.min(axis=0) for part in parts])
        most = np.concatenate([part.max(axis=0) for part in parts])
        rows = np.random.default_rng(0).choice(len(data.z), min(len(data.z), QUANTILE_ROWS), replace=False)
        lower, upper = np.quantile(np.hstack([part[rows] for part in parts]), [TAIL, 1 - TAIL], axis=0)
        return cls.around(least, most, lower, upper)

    @classmethod
    def around(cls, least: Array, most: Array, lower: Array, upper: Array) -> Ranges:
        """The tails run from ``lower`` down to ``least``, and from ``upper`` up to ``most``."""
        margin = np.maximum(LEAST_MARGIN * (most - least), ROUNDING * np.maximum(np.abs(most), ROUNDING))
        return cls(
            least - np.maximum(margin, TAIL_LENGTHS * (lower - least)),
            most + np.maximum(margin, TAIL_LENGTHS * (most - upper)),
        )

    def outside(self, features: Array) -> Array:
        """(rows, features). Z's may be left out."""
        width = features.shape[1]
        return (features < self.low[:width]) | (features > self.high[:width])


def return_range(data: Dataset) -> tuple[float, float]:
    """The least and the most that an episode could earn, from the logged rewards and the horizon."""
    low = float(data.reward.min())
    high = float(data.reward.max())
    return data.horizon * min(low, 0) + max(low, 0), data.horizon * max(high, 0) + min(high, 0)
