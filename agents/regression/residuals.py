"""What the state does not predict of a proxy or an instrument. See "Proxies" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.regression.cells import find_cells, is_discrete, number_cells
from agents.regression.sample import Sample
from agents.regression.sparse.chances import mean_of
from agents.regression.sparse.column_basis import Factors, Line
from agents.regression.sparse.search import SparseFit
from confounded_envs.support import Array, one_hot

REACH = 3.5  # Powers of a standardised column stop growing here.


@saveable
@dataclass(frozen=True)
class Residualiser:
    """The part of a proxy that the state does not predict, at unit variance. A discrete proxy becomes indicators."""

    cells: Array | None
    lines: list[Line]
    means: list[SparseFit]
    scale: Array

    @classmethod
    def fit(cls, proxy: Array, state: Factors, sample: Sample) -> Residualiser:
        cells = number_cells(proxy)[0] if proxy.shape[1] and is_discrete(proxy) else None
        columns = as_columns(proxy, cells)
        lines = [Line.fit(column) for column in columns]
        targets = [line(column) for line, column in zip(lines, columns, strict=True)]
        means = [mean_of(y, state, sample) for y in targets]
        spread = [(y - mean(state)).std() for y, mean in zip(targets, means, strict=True)]
        return cls(cells, lines, means, 1 / np.maximum(spread, 1e-3))

    @property
    def continuous(self) -> Array:
        return np.array([line.levels != 2 for line in self.lines], dtype=bool)

    def centres(self, state: Factors) -> Array:
        """(rows, columns): what the state does predict, of the first few columns."""
        return np.column_stack([mean(state) for mean in self.means[:2]])

    def __call__(self, proxy: Array, state: Factors) -> Array:
        """(columns, rows)."""
        parts = zip(self.lines, as_columns(proxy, self.cells), self.means, strict=True)
        left = np.array([line(column) - mean(state) for line, column, mean in parts]).reshape(-1, len(proxy))
        return left * self.scale[:, None]


def as_columns(proxy: Array, cells: Array | None) -> Array:
    if cells is None:
        return proxy.T
    if len(cells) == 2:
        return proxy.T[cells[0] != cells[1]][:1]
    return one_hot(find_cells(cells, proxy), len(cells)).T[1:]


def hermite(x: Array, degree: int) -> Array:
    """The orthonormal Hermite polynomials of degrees 2 to ``degree``: (degree - 1, rows)."""
    norms = np.sqrt(np.cumprod(np.arange(1, degree + 1)))[1:, None]
    return np.polynomial.hermite_e.hermevander(np.clip(x, -REACH, REACH), degree).T[2:] / norms
