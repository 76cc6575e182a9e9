"""A policy from a pooled q: start from the expert, and leave that start where the gain clears a margin.

The margin is that of ``one_step/rule.py``. But q is only an approximation, and its posterior does not know that. So the
variance also counts that of a fit to as many rows as would take the action if all states were like this one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.coefficients import SparseBridge
from agents.identification.pooled import Regard
from agents.identification.scores import Gains
from confounded_envs.support import Array

#: The advice as it is; with likely slips replaced; and the expert's usual choice, which is cloning.
STARTS = ("advice", "intended", "usual")


def starting_actions(start: str, rows: Rows, regard: Regard) -> Array:
    return {"advice": rows.advice, "intended": regard.intended, "usual": regard.usual}[start]


@saveable
@dataclass(frozen=True)
class Improvement:
    """``doubt`` is that further variance, for an action that is always taken. ``spread`` is a typical gain."""

    q: SparseBridge
    doubt: float
    spread: float

    @classmethod
    def of(cls, q: SparseBridge, gains: Gains) -> Improvement:
        rows, actions = gains.mean.shape
        spread = np.sqrt((gains.mean**2).sum(axis=1).mean() / (actions - 1))
        return cls(q, q.noise * q.scale**2 * int(q.clear.sum()) / actions / rows, max(float(spread), 1e-300))

    def choose(self, gains: Gains, regard: Regard, base: Array, lean: float, allowed: Array) -> Array:
        worth = gains.mean - lean * (gains.variance + self.doubt / regard.chances) / self.spread
        worth[:, ~allowed] = -np.inf
        return np.where(worth.max(axis=1) > 1e-9 * self.spread, worth.argmax(axis=1), base)
