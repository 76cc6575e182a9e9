"""A decision rule from a regression of each action's values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.regression.sieves.projections import Projected
from agents.regression.stand_in import Regressor
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class Rule:
    """The argmax over actions of projected values, for each of k problems."""

    projected: Projected
    allowed: Array
    scale: float

    @classmethod
    def fit(
        cls, projection: Regressor, inputs: Array, values: Array, allowed: Array, seed: int, details: dict[str, Array]
    ) -> Rule:
        """``values`` is (n, k, actions). What all actions share is removed first: it is noise to the choice."""
        usable = values[..., allowed]
        contrasts = usable - usable.mean(axis=-1, keepdims=True)
        scale = float(np.sqrt((contrasts**2).mean())) or 1.0
        targets = contrasts.reshape(len(inputs), -1) / scale
        return cls(Projected.fit(projection, inputs, targets, seed, details), allowed, scale)

    def values(self, inputs: Array) -> Array:
        """(n, k, actions), up to a shift in each row. A tiny tilt gives near ties to the lowest action."""
        projected = self.projected.predict(inputs).reshape(len(inputs), -1, self.allowed.sum())
        values = np.full((*projected.shape[:2], len(self.allowed)), -np.inf)
        values[..., self.allowed] = self.scale * (projected - 1e-9 * np.arange(projected.shape[2]))
        return values

    def __call__(self, inputs: Array) -> Array:
        """The best action for each row and problem: (n, k)."""
        return self.values(inputs).argmax(axis=-1)
