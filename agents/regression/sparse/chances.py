"""Sparse models of a mean and of chances, in the lines and curves of some columns.

See "The regression" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.regression.sample import Sample
from agents.regression.sparse.column_basis import Factors, Kind
from agents.regression.sparse.search import SparseFit, classify, lines_of, products, regress
from confounded_envs.support import Array, softmax


@saveable
@dataclass(frozen=True)
class Chances:
    """A softmax of sparse logits. Any signal among the factors is sure to matter."""

    logits: list[SparseFit]

    @classmethod
    def fit(cls, factors: Factors, labels: Array, classes: int, sample: Sample, rounds: int = 3) -> Chances:
        signals, fine = (np.flatnonzero(factors.kind == kind) for kind in (Kind.SIGNAL, Kind.FINE_SIGNAL))
        penalised = products([*fine, *lines_of(factors)])
        return cls(classify(factors, labels, classes, sample, products(signals), penalised, rounds))

    def __call__(self, factors: Factors) -> Array:
        """(rows, classes), never quite 0 or 1."""
        return softmax(np.column_stack([logit(factors) for logit in self.logits])).clip(1e-4, 1 - 1e-4)


def mean_of(y: Array, factors: Factors, sample: Sample, rounds: int = 2) -> SparseFit:
    return regress(factors, y, sample, products([0]), products(lines_of(factors)), rounds=rounds)
