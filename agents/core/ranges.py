"""The numbers that a policy knows from its log, and the returns that a log allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.support import Array

TAIL_ROWS = 10
#: For a log of n rows, an exponential tail then passes its bound once in 28 n new rows, and Cauchy's in 2.5 n.
TAIL_LENGTHS = 1.5
LEAST_MARGIN = 0.25  # Of the logged range.
ROUNDING = 1e-6  # A number that was stored in single precision is still the same number.
RANKED_ROWS = 2000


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
        rows = np.random.default_rng(0).choice(len(data.z), min(len(data.z), RANKED_ROWS), replace=False)
        ranked = np.sort(np.hstack([part[rows] for part in parts]), axis=0)
        tail = min(TAIL_ROWS, len(rows) - 1)
        return cls.around(least, most, ranked[tail], ranked[-1 - tail])

    @classmethod
    def around(cls, least: Array, most: Array, lower: Array, upper: Array) -> Ranges:
        """The tails run from ``lower`` down to ``least``, and from ``upper`` up to ``most``."""
        margin = np.maximum(LEAST_MARGIN * (most - least), ROUNDING * np.maximum(np.abs(most), ROUNDING))
        is_count = (least < most) & (least % 1 == 0) & (most % 1 == 0)
        margin = np.where(is_count, np.maximum(margin, 1), margin)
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
