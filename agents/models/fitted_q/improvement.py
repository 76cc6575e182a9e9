"""How far a model must favour an action before a policy leaves its start.

Suppose that the true gains from leaving it have spread tau and, the start being somewhat right, a mean of the order of
-tau; and that one is estimated with variance v. Its posterior is then positive where the estimate exceeds a multiple of
``v / tau``. So the margin vanishes where the data are clear, and forbids a change where they are noise.

A pooled q is only an approximation, and its posterior does not know that. So there v also counts the variance of a fit
to as many rows as would take the action if all states were like this one.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.models.fitted_q.pooled_q import Expectation
from agents.regression.sparse_q import Gains, SparseQ
from confounded_envs.support import Array


def spread_of(gains: Array) -> float:
    """tau, from (rows, actions) gains, of which the start's own is 0."""
    return max(float(np.sqrt((gains**2).sum(axis=1).mean() / max(gains.shape[1] - 1, 1))), 1e-300)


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
