"""The range of each feature in training, and a warning when new rows lie far from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.support import Array, warn


@saveable
@dataclass(frozen=True)
class Ranges:
    """Of the state's features and then Z's."""

    low: Array
    high: Array

    @classmethod
    def of(cls, data: Dataset) -> Ranges:
        parts = data.observation, data.z
        return cls(np.concatenate([x.min(axis=0) for x in parts]), np.concatenate([x.max(axis=0) for x in parts]))

    def warn_of_strays(self, data: Dataset, names: list[str]) -> None:
        """Unlike a long tail, other units put most values outside it, many far beyond it, or some absurdly far."""
        found = []
        for name, values, low, high in zip(names, (*data.observation.T, *data.z.T), self.low, self.high, strict=False):
            beyond = np.maximum(low - values, values - high)
            most = len(values) >= 5 and (beyond > 0.05 * (high - low)).mean() > 0.5
            many_far = (beyond > high - low).mean() > 0.02
            some_absurd = (beyond > 20 * (high - low)).any()
            if low < high and (most or many_far or some_absurd):
                found.append(
                    f"{name!r} runs from {values.min():g} to {values.max():g}, and ran from {low:g} to {high:g}"
                )
        if found:
            warn(f"far outside the range of the training data, so check the units: {'; '.join(found[:10])}")


def return_range(data: Dataset) -> tuple[float, float]:
    """The least and the most that an episode could earn, from the logged rewards and the horizon."""
    low = float(data.reward.min())
    high = float(data.reward.max())
    return data.horizon * min(low, 0) + max(low, 0), data.horizon * max(high, 0) + min(high, 0)
