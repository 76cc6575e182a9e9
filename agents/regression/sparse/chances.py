"""Sparse models of a mean and of chances, in the lines and curves of some columns.

See "The regression" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.regression.sample import Sample
from agents.regression.sparse.column_basis import Factors, Kind
from agents.regression.sparse.search import SparseFit, TermSearch, lines_of, products, regress
from confounded_envs.support import Array, softmax

UNIT = 2.0  # A logit's scale, in place of a target's standard deviation.


@saveable
@dataclass(frozen=True)
class Chances:
    """A softmax of sparse logits. Any signal among the factors is sure to matter."""

    logits: list[SparseFit]

    @classmethod
    def fit(cls, factors: Factors, labels: Array, classes: int, sample: Sample, rounds: int = 3) -> Chances:
        """By Newton's steps on one class at a time."""
        signals, fine = (np.flatnonzero(factors.kind == kind) for kind in (Kind.SIGNAL, Kind.FINE_SIGNAL))
        penalised = products([*fine, *lines_of(factors)])
        counts = np.bincount(labels, sample.weight, classes) + 0.5
        bases = np.log(counts / counts[0])
        logits = np.tile(bases, (len(labels), 1))
        fitted = range(classes) if classes > 2 else range(1, classes)
        searches = {k: TermSearch(factors, sample, products(signals), penalised) for k in fitted}
        for turn in range(rounds + 2):
            for k, search in searches.items():
                chance = softmax(logits)[:, k]
                variance = np.maximum(chance * (1 - chance), 0.01)
                working = search.fitted + ((labels == k) - chance) / variance / UNIT
                if 0 < turn <= rounds:
                    search.grow(working, variance * UNIT**2)
                search.update(working, variance * UNIT**2)
                logits[:, k] = bases[k] + UNIT * search.fitted
        zero = SparseFit(products([0]), np.zeros(1))
        return cls([searches[k].result(UNIT, bases[k]) if k in searches else zero for k in range(classes)])

    def __call__(self, factors: Factors) -> Array:
        """(rows, classes), never quite 0 or 1."""
        return softmax(np.column_stack([logit(factors) for logit in self.logits])).clip(1e-4, 1 - 1e-4)


def mean_of(y: Array, factors: Factors, sample: Sample, rounds: int = 2) -> SparseFit:
    return regress(factors, y, sample, products([0]), products(lines_of(factors)), rounds=rounds)
