"""The bridge for discrete data, from empirical averages."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from sklearn.base import BaseEstimator

from agents.core.errors import NotApplicable
from agents.core.saving import saveable
from agents.regression.cells import cell_sums, find_cells, members, number_cells
from agents.regression.sieves.arguments import check_fit, check_predict
from confounded_envs.support import Array, cell_index, warn

MAX_BLOCK_ENTRIES = 20_000_000


def _blocks(cell: Array, test: Array, weight: Array) -> Iterator[tuple[Array, Array, Array, Array, int]]:
    """Split the equations into blocks that share no unknown.

    Yields a block's cells, its instrument cells, their weights, the matrix that maps the instrument cells' sums of y
    to h, and the block's rank.
    """
    counts = sparse.csr_array((weight, (test, cell)))
    tests = counts.shape[0]
    count, label = connected_components(sparse.block_array([[None, counts], [counts.T, None]]), directed=False)
    entries = counts.tocoo()
    for nodes, inside in zip(members(label), members(label[entries.row], count), strict=True):
        rows = nodes[nodes < tests]
        columns = nodes[nodes >= tests] - tests
        if len(rows) * len(columns) > MAX_BLOCK_ENTRIES:
            raise NotApplicable("there are too many distinct values for TabularBridge: use AutoBridge")
        table = np.zeros((len(rows), len(columns)))
        places = np.searchsorted(rows, entries.row[inside]), np.searchsorted(columns, entries.col[inside])
        np.add.at(table, places, entries.data[inside])  # SciPy 1.13.0 leaves repeated entries apart.
        by_test = np.sqrt(table.sum(axis=1))
        by_cell = np.sqrt(table.sum(axis=0))
        left, values, right = np.linalg.svd(table / by_test[:, None] / by_cell, full_matrices=False)
        keep = values > 1e-9
        solver = (right[keep].T / values[keep]) @ left[:, keep].T / by_cell[:, None] / by_test
        yield columns, rows, by_test**2, solver, int(keep.sum())


@saveable
class TabularBridge(BaseEstimator):
    """One unknown for each distinct row of X, and one equation for each distinct row of the instruments.

    The equations are solved by weighted least squares, with no penalty. Where they are singular, it takes the solution
    of least variance and warns. A row of X that was never seen gets the mean of y.

    Attributes:
        cells_, values_: the distinct rows of X, and h at each.
        singular_share_: the share of the rows whose equations are singular.
    """

    def fit(self, X: ArrayLike, y: ArrayLike, instruments: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """``sample_weight`` marks the rows as exact frequencies."""
        X, y, instruments = check_fit(self, X, y, instruments)
        weight = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        self.cells_, cell = number_cells(X)
        test = cell_index(instruments)
        if sample_weight is None and len(X) > 500 and len(self.cells_) > 0.9 * len(X):
            raise NotApplicable(
                "nearly every row of X is distinct: TabularBridge needs discrete data, so use AutoBridge"
            )
        sums = cell_sums(test, y, test.max() + 1, weight)
        self.values_ = np.empty((len(self.cells_), y.shape[1]))
        self.fallback_ = weight @ y / weight.sum()
        singular = 0.0
        spare = 0
        for columns, rows, mass, solver, rank in _blocks(cell, test, weight):
            self.values_[columns] = solver @ sums[rows]
            if rank < len(columns):
                singular += mass.sum()
            spare += len(rows) - rank
        self.singular_share_ = float(singular / weight.sum())
        if singular:
            warn(
                "singular cells: the rank of the instruments is too low to determine the bridge in some cells, which "
                "get the solution of least variance. That is harmless only if W has more levels than U"
            )
        if spare and _misfits(y - self.values_[cell], y, test, weight, spare, exact=sample_weight is not None):
            warn("no bridge fits the data: the rank of W is too low for U, or a proxy is not valid")
        return self

    def predict(self, X: ArrayLike) -> Array:
        X = check_predict(self, X)
        values = np.vstack([self.values_, self.fallback_])[find_cells(self.cells_, X)]
        return values.reshape(len(X), *self.target_shape_)

    def _sensitivity(self, X: Array, instruments: Array, queries: Array, weights: Array) -> tuple[Array, Array]:
        """As for :class:`MinMaxBridge`, except that the leverage is taken to be zero."""
        test = cell_index(instruments)
        size = len(self.cells_) + 1
        demand = cell_sums(find_cells(self.cells_, queries) % size, weights, size)
        per_test = np.zeros((test.max() + 1, weights.shape[1]))
        for columns, rows, _, solver, _ in _blocks(cell_index(X), test, np.ones(len(X))):
            per_test[rows] = solver.T @ demand[columns]
        return per_test[test] + demand[-1] / len(X), np.zeros(len(X))


def _misfits(residuals: Array, y: Array, test: Array, weight: Array, spare: int, exact: bool) -> bool:
    """Whether the equations beyond the rank fail: at all for exact frequencies, else at the 0.01% level."""
    size = test.max() + 1
    sums = cell_sums(test, residuals, size, weight)
    if exact:
        return bool(np.abs(sums).sum(axis=0).max() > 1e-7 * (weight @ np.abs(y)).max())
    squares = cell_sums(test, residuals**2, size) + 1e-12 * y.var(axis=0) + 1e-300
    return bool((sums**2 / squares).sum(axis=0).mean() > 2 * stats.chi2.isf(1e-4, spare))
