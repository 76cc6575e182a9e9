"""Discrete data: a cell is a distinct row."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from confounded_envs.support import Array, cell_index

MAX_LEVELS = 12  # Up to so many distinct rows get an indicator each.
CROWD = 5  # A policy keeps nothing that rests on fewer rows, as it would give them away.


def is_discrete(columns: Array, levels: int = MAX_LEVELS) -> bool:
    """Whether the rows take few distinct values."""
    return all(cell_index(rows).max(initial=0) < levels for rows in (columns[:1000], columns))


def number_cells(X: Array) -> tuple[Array, Array]:
    """The distinct rows of X, and each row's place among them."""
    index = cell_index(X)
    return X[np.unique(index, return_index=True)[1]], index


def members(index: Array, size: int = 0) -> list[Array]:
    """The rows that have each index."""
    return np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index, minlength=size)))[:-1]


def find_cells(cells: Array, X: Array) -> Array:
    """Each row's place in ``cells``, or -1."""
    index = cell_index(np.vstack([cells, X]))
    place = np.full(index.max(initial=0) + 1, -1)
    place[index[: len(cells)]] = np.arange(len(cells))
    return place[index[len(cells) :]]


def cell_sums(index: Array, values: Array, size: int, weight: Array | None = None) -> Array:
    """Add up the rows of ``values`` that share an index."""
    weight = np.ones(len(index)) if weight is None else weight
    return sparse.csr_array((weight, (index, np.arange(len(index)))), shape=(size, len(index))) @ values


def cell_grams(index: Array, columns: Array, size: int) -> Array:
    """(cells, columns, columns): ``X'X`` of each cell's rows."""
    width = columns.shape[1]
    squares = (columns[:, :, None] * columns[:, None]).reshape(len(columns), width * width)
    return cell_sums(index, squares, size).reshape(size, width, width)
