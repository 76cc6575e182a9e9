"""Reward and transition operators of a finite POMDP, estimated through bridges.

For each action a, on the rows where it was taken, with instruments I from the past and Y what the next step reveals,

    E[r_a(X) | I] = E[R | I]        E[T_a(y | X) | I] = P(Y = y | I).

X is W or, without W, the observation itself. These are small linear systems between tables of counts.
See "Operators and histories" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from agents.regression.cells import cell_sums, members
from agents.regression.ridge import whitening
from agents.regression.strength import significant_rank
from confounded_envs.support import Array, cell_index, one_hot

LEVEL = 1e-3  # Strict, since every fit makes several of these tests.
MIN_HITS = 20  # A rarer outcome has no chi-square law.


class Layout(NamedTuple):
    """Which operators are kept apart: one for each step or one for all, and one for each observation or one for all."""

    pooled: bool
    by_observation: bool


@dataclass(frozen=True)
class Equations:
    """Rows of ``E[h(proxy) - targets | instrument] = 0``.

    ``proxy`` and ``instrument`` number cells, and ``place`` has each row's step, observation and action.
    """

    proxy: Array
    instrument: Array
    targets: sparse.csr_array
    weight: Array
    place: Array
    levels: int
    exact: bool

    def where(self, rows: Array) -> Equations:
        by_row = ("proxy", "instrument", "targets", "weight", "place")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def size(self) -> float:
        return np.inf if self.exact else len(self.proxy)

    def keys(self, layout: Layout) -> Array:
        """Each row's operator: its place, with 0 for what is shared."""
        return self.place * [not layout.pooled, layout.by_observation, True]

    def split(self, layout: Layout) -> dict[tuple[int, ...], Equations]:
        keys = self.keys(layout)
        return {tuple(keys[rows[0]].tolist()): self.where(rows) for rows in members(cell_index(keys))}


class Solved(NamedTuple):
    """``values[x, target]``, the rank used, and the chi-square of the equations left over, with its freedom."""

    values: Array
    rank: int
    misfit: float
    freedom: float


def solve(equations: Equations) -> Solved:
    """Two-stage least squares, on the directions of the proxy that the instruments are shown to reach.

    Many instrument cells would pull the solution towards plain regression, so Nagar's correction removes that bias.
    """
    levels = equations.levels
    weight = equations.weight
    targets = equations.targets
    test = np.unique(equations.instrument, return_inverse=True)[1]
    table = np.zeros((test.max() + 1, levels))
    np.add.at(table, (test, equations.proxy), weight)
    sums = sparse.csr_array(cell_sums(test, targets, len(table), weight))
    level_sums = sparse.csr_array(cell_sums(equations.proxy, targets, levels, weight)).toarray()
    total = weight.sum()
    seen = table.sum(axis=0) > 0
    mean = level_sums.sum(axis=0) / total
    by_test = np.sqrt(table.sum(axis=1))
    by_level = np.sqrt(table.sum(axis=0)[seen])
    left, correlations, right = np.linalg.svd(table[:, seen] / by_test[:, None] / by_level, full_matrices=False)
    rank = 1 + significant_rank(correlations[1:], equations.size(), (len(table) - 1, len(by_level) - 1), level=0.05)
    left = left[:, :rank] / by_test[:, None]
    correlations = correlations[:rank, None]
    right = right[:rank] / by_level
    noise = np.minimum(max(len(table) - rank - 1, 0) / equations.size(), 0.8 * correlations**2)
    values = np.tile(mean, (levels, 1))
    moments = correlations * (sums.T @ left).T - noise * right @ level_sums[seen]
    values[seen] = right.T @ (moments / (correlations**2 - noise))
    errors = sums.toarray() - table @ values
    if equations.exact:
        return Solved(values, rank, float((errors**2).sum(axis=1) @ by_test**-2), 0)
    hits = targets.tocoo()
    squares = table @ values**2
    fitted = values[equations.proxy[hits.row], hits.col]
    np.add.at(squares, (test[hits.row], hits.col), hits.data * (hits.data - 2 * fitted))
    # A cell's own variance can be far too small by chance, and the common one if the cell is noisier than the rest.
    variances = np.maximum(squares, by_test[:, None] ** 2 * squares.sum(axis=0) / total)
    usable = (squares.sum(axis=0) > 1e-9 * total) & (np.bincount(hits.col, minlength=len(mean)) >= MIN_HITS)
    misfit = (errors[:, usable] ** 2 / variances[:, usable]).sum()
    return Solved(values, rank, float(misfit), usable.sum() * (len(table) - rank))


def rejects(misfit: float, freedom: float, exact: bool) -> bool:
    """Whether left-over equations fail. The targets are correlated, so the bar is set well above the nominal one."""
    if exact:
        return misfit > 1e-10
    freedom = max(freedom, 1)
    return bool(misfit > freedom + 2 * (stats.chi2.isf(LEVEL, freedom) - freedom))


def rank_shown(equations: Equations) -> int:
    """The number of hidden states that the proxy's association with the targets proves."""
    root = np.sqrt(equations.weight / equations.weight.sum())
    proxy = one_hot(equations.proxy, equations.levels) * root[:, None]
    targets = sparse.hstack([np.ones((len(root), 1)), equations.targets]).multiply(root[:, None]).tocsr()
    norms = np.linalg.norm(proxy, axis=0)
    cross = whitening((targets.T @ targets).toarray()).T @ (targets.T @ (proxy[:, norms > 0] / norms[norms > 0]))
    correlations = np.linalg.svd(cross, compute_uv=False)[1:]
    return 1 + significant_rank(correlations, equations.size(), (cross.shape[0] - 1, cross.shape[1] - 1), level=1e-5)
