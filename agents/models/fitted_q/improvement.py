"""How far a pooled q must favour an action before a policy leaves its start.

The margin is that of ``one_step/gain_rule.py``. But a pooled q is only an approximation, and its posterior does not
know that. So v also counts the variance of a fit to as many rows as would take the action if all states were like this.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.models.fitted_q.pooled_q import Expectation
from agents.models.proposal import spread_of
from agents.regression.sparse_q import Gains, SparseQ
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class Improvement:
    """``count_variance`` is that further variance, for an action that is always taken. ``spread`` is a typical gain."""

    q: SparseQ
    count_variance: float
    spread: float

    @classmethod
    def of(cls, q: SparseQ, gains: Gains) -> Improvement:
        rows, actions = gains.mean.shape
        return cls(q, q.noise * q.scale**2 * int(q.clear.sum()) / actions / rows, spread_of(gains.mean))

    def worth(self, gains: Gains, expected: Expectation, start: Array, pessimism: float) -> Array:
        """(rows, actions), over the start, which wins a tie."""
        worth = gains.mean - pessimism * (gains.variance + self.count_variance / expected.chances) / self.spread
        worth[np.arange(len(start)), start] = 1e-9 * self.spread
        return worth
