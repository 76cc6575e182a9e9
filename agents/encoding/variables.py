"""The variables behind some columns: numbers, and categories however they were written down.

See "The encoding" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtri

from agents.core.saving import saveable
from agents.regression.cells import is_discrete
from confounded_envs.support import Array

SKEWED = 2.0  # That of an exponential law.
KNOTS = 41


@saveable
@dataclass(frozen=True)
class Number:
    """One column. If it is skewed, it is read as its normal score, which is linear between the ``knots``."""

    column: int
    knots: Array | None = None
    scores: Array | None = None

    @classmethod
    def fit(cls, X: Array, column: int) -> Number:
        values = X[:, column]
        if is_discrete(values[:, None], KNOTS) or not abs(stats.skew(values)) > SKEWED:
            return cls(column)
        return cls.scored(X, column)

    @classmethod
    def scored(cls, X: Array, column: int) -> Number:
        values = X[:, column]
        knots = np.unique(np.quantile(values, stats.norm.cdf(np.linspace(-4, 4, KNOTS)), method="nearest"))
        ordered = np.sort(values)
        ranks = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
        return cls(column, knots, ndtri(ranks / (2 * len(values))))

    def trimmed(self, share: float) -> Number:
        """With this share of the rows at each end read as one value, unless most of its range lies there."""
        if self.knots is None or self.scores is None:
            return self
        kept = np.abs(self.scores) <= -ndtri(share)
        return Number(self.column, self.knots[kept], self.scores[kept]) if kept.sum() > max(len(kept) / 3, 1) else self

    @property
    def columns(self) -> Array:
        return np.array([self.column])

    def read(self, X: Array) -> Array:
        values = X[:, self.column]
        return values if self.knots is None or self.scores is None else np.interp(values, self.knots, self.scores)

    def written(self, values: Array) -> Array:
        """The inverse of ``read``, as one column."""
        if self.knots is not None and self.scores is not None:
            values = np.interp(values, self.scores, self.knots)
        return values[:, None]


@saveable
@dataclass(frozen=True)
class Category:
    """A column of codes, or indicators of which at most one is set. ``cells`` has each level's row, commonest first."""

    columns: Array
    cells: Array

    @classmethod
    def fit(cls, X: Array, columns: Sequence[int]) -> Category:
        own = X[:, columns]
        _, first, counts = np.unique(_keys(own), return_index=True, return_counts=True)
        return cls(np.array(columns), own[first[np.lexsort((first, -counts))]])

    @property
    def levels(self) -> int:
        return len(self.cells)

    def read(self, X: Array) -> Array:
        """Each row's level, or -1 for one that was never logged."""
        known = _keys(self.cells)
        keys = _keys(X[:, self.columns])
        order = np.argsort(known)
        nearest = order[np.searchsorted(known, keys, sorter=order).clip(max=self.levels - 1)]
        return np.where(known[nearest] == keys, nearest, -1)

    def written(self, levels: Array) -> Array:
        return self.cells[levels]


Variable = Number | Category


def _keys(rows: Array) -> Array:
    """One number for each row. No sum of several indicators' keys is another's."""
    width = rows.shape[1]
    return rows[:, 0] if width == 1 else rows @ (width + np.arange(width, dtype=float))


def find_variables(X: Array, coded: Sequence[bool] = ()) -> list[Variable]:
    """In the order of their first columns. ``coded`` marks the columns whose numbers name categories.

    A constant column is left out.
    """
    varies = np.ptp(X, axis=0) > 0
    is_flag = varies & ((X == 0) | (X == 1)).all(axis=0)
    found: list[Variable] = [Category.fit(X, block) for block in _exclusive_blocks(X, np.flatnonzero(is_flag))]
    for column in np.flatnonzero(varies & ~is_flag).tolist():
        is_coded = len(coded) > 0 and coded[column]
        found.append(Category.fit(X, [column]) if is_coded else Number.fit(X, column))
    return sorted(found, key=lambda variable: variable.columns[0])


def _exclusive_blocks(X: Array, flags: Array) -> list[list[int]]:
    """Sets of 0/1 columns that are never set together."""
    values = X[:, flags].astype(np.float32)
    together = values.T @ values > 0
    blocks: list[list[int]] = []
    for place in range(len(flags)):
        home = next((block for block in reversed(blocks) if not together[place, block].any()), None)
        if home is None:
            blocks.append([place])
        else:
            home.append(place)
    return [flags[block].tolist() for block in blocks]
