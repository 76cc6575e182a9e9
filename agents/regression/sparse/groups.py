"""What dependence within groups costs each term of a regression.

A term that varies within groups, as an arm drawn at each site does, loses nothing to what a group shares. One that is
the same throughout a group counts each group about once. With S the groups' totals of the terms, and rho the residuals'
correlation within a group, the variance of ``X'y`` over that of the noise is

    M = (1 - rho) X'X + rho S'S,

and more on the diagonal where a term's slope differs between groups. See "The regression" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from agents.regression.cells import cell_sums
from agents.regression.sample import SEARCH_ROWS, Sample
from confounded_envs.support import Array

MAX_CORRELATION = 0.95  # An estimate of 1 would make a contrast within groups exact.


class GroupTotals:
    """Each group's totals of the terms, and of the terms times the residuals, added up a piece at a time."""

    def __init__(self, weight: Array, cluster: Array, terms: int) -> None:
        self.weight = weight
        self.group = np.unique(cluster, return_inverse=True)[1] % SEARCH_ROWS  # Merged, they bound the memory.
        self.sums, self.scores = np.zeros((2, self.group.max() + 1, terms))

    @classmethod
    def of(cls, sample: Sample, terms: int) -> GroupTotals | None:
        """``None`` where no two rows share a group."""
        if sample.cluster is None or np.bincount(sample.cluster).max() < 2:
            return None
        return cls(sample.weight, sample.cluster, terms)

    def add(self, X: Array, residuals: Array, rows: slice) -> None:
        """``X`` is (terms, rows), times the roots of the weights."""
        root = np.sqrt(self.weight[rows])
        self.sums += cell_sums(self.group[rows], X.T, len(self.sums), root)
        self.scores += cell_sums(self.group[rows], X.T, len(self.sums), root * residuals)

    def spread(self, gram: Array, residuals: Array) -> Array:
        """M."""
        weight = self.weight
        weighted = weight * residuals
        noise = weighted @ residuals / weight.sum() + 1e-300
        sizes = np.bincount(self.group, weight) + 1e-300
        totals = np.bincount(self.group, weighted)
        correlation = np.clip(Sample(weight, self.group).correlation(residuals), 0, MAX_CORRELATION)
        own = (1 - correlation) * Sample(weight).design_effect(residuals)

        slopes = self.scores - self.sums * (totals / sizes)[:, None]
        seen = len(slopes) * slopes.var(axis=0) / noise
        expected = own * (np.diag(gram) - (1 / sizes) @ self.sums**2)
        return own * gram + correlation * self.sums.T @ self.sums + np.diag(np.maximum(seen - expected, 0))


def discounted(gram: Array, moment: Array, spread: Array) -> tuple[Array, Array]:
    """The ``X'X`` and ``X'y`` of independent rows that would say as much as these, whose ``X'y`` has this spread."""
    factor = linalg.cholesky(spread + np.diag(1e-7 * np.diag(spread) + 1e-9), lower=True)
    whitened = linalg.solve_triangular(factor, np.column_stack([gram, moment]), lower=True)
    return whitened[:, :-1].T @ whitened[:, :-1], whitened[:, :-1].T @ whitened[:, -1]
