"""Columns on a scale that is free of their units, and bounded where the data end."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from agents.core.saving import saveable
from confounded_envs.support import Array

KNEE = 3.0  # Robust standard deviations: all but 0.3% of a normal column is left as it is.
NORMAL_IQR = 1.349  # In standard deviations.
RESIDUE = 1e-7  # Of a column's range. Values that differ by less differ only by rounding, even in single precision.


@saveable
@dataclass(frozen=True)
class Scaling:
    """Centres columns at their medians and divides by robust standard deviations. A two-valued column becomes +-1.

    Values within ``knee`` of the centre are kept, and the rest bend smoothly towards a bound 2 further out.
    """

    centre: Array
    scale: Array
    two_valued: Array
    knee: float = math.inf

    @classmethod
    def fit(cls, X: Array, knee: float = math.inf) -> Scaling:
        low, first, median, third, high = np.quantile(X, [0, 0.25, 0.5, 0.75, 1], axis=0).reshape(5, X.shape[1])
        two_valued = ((low == X) | (high == X)).all(axis=0)
        near_low, near_high = np.quantile(X, [0.01, 0.99], axis=0).reshape(2, X.shape[1])
        spread = third - first > np.maximum(RESIDUE * (near_high - near_low), 1e-15 * (high - low))
        scale = np.where(spread, (third - first) / NORMAL_IQR, X.std(axis=0))
        scale = np.where(two_valued, (high - low) / 2, scale)
        constant = high - low <= 1e-13 * np.maximum(np.abs(low), np.abs(high))
        return cls(np.where(two_valued, (high + low) / 2, median), np.where(constant, np.inf, scale), two_valued, knee)

    def bent(self, knee: float) -> Scaling:
        return replace(self, knee=knee)

    def __call__(self, X: Array) -> Array:
        scaled = (X - self.centre) / self.scale
        if self.knee == math.inf:
            return scaled
        kept = np.clip(scaled, -self.knee, self.knee)
        return kept + 2 * np.tanh((scaled - kept) / 2)
