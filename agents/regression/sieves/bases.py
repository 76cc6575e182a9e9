"""Feature maps that do not depend on a column's units, and stay bounded where the data end.

Every basis starts with a constant and the scaled columns, its *trend*. What follows is its flexible part, which a
penalty can switch off: a flexible fit therefore falls back to a linear one.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.distance import pdist

from agents.core.chunks import chunks
from agents.core.errors import NotApplicable
from agents.core.saving import saveable
from agents.regression.cells import CROWD, number_cells
from agents.regression.ridge import whitening
from agents.regression.scaling import Scaling
from agents.regression.synthetic import synthetic_rows
from confounded_envs.support import Array, cell_index

MAX_FEATURES = 3000
SUBSAMPLE = 256  # Rows for the median heuristic.


def distinct_rows(X: Array) -> Array:
    """The first row of each kind, in their order in X."""
    return X[np.sort(np.unique(cell_index(X), return_index=True)[1])]


@saveable
@dataclass(frozen=True)
class Products:
    """Products of Hermite polynomials: ``powers[term, column]``. Each further degree is damped by half."""

    powers: Array

    @staticmethod
    def count(columns: int, degree: int) -> int:
        return math.comb(columns + degree, degree) - columns - 1

    @classmethod
    def fit(cls, scaling: Scaling, degree: int) -> Products:
        columns = len(scaling.scale)
        if cls.count(columns, degree) > MAX_FEATURES:
            raise NotApplicable(f"degree {degree} in {columns} columns passes the limit of {MAX_FEATURES:,} features")
        terms = (itertools.combinations_with_replacement(range(columns), d) for d in range(2, degree + 1))
        rows = [np.bincount(term, minlength=columns) for term in itertools.chain(*terms)]
        powers = np.array(rows, dtype=np.int64).reshape(len(rows), columns)
        return cls(powers[(powers[:, scaling.two_valued] <= 1).all(axis=1)])

    def __call__(self, scaled: Array) -> Array:
        degree = int(self.powers.max(initial=0))
        norms = np.sqrt([math.factorial(k) for k in range(degree + 1)])
        single = np.moveaxis(np.polynomial.hermite_e.hermevander(scaled.T, degree) / norms, -1, 1)
        out = np.empty((len(self.powers), len(scaled)))
        for row, powers in zip(out, self.powers, strict=True):
            row[:] = 0.5 ** (powers.sum() - 2)
            for column in np.flatnonzero(powers):
                row *= single[column, powers[column]]
        return out.T


@saveable
@dataclass(frozen=True)
class Splines:
    """A cubic spline in each many-valued column, written so that a ridge penalty is one on second differences."""

    columns: list[int]
    knots: list[Array]

    @classmethod
    def fit(cls, scaled: Array, scaling: Scaling, knots: int) -> Splines:
        columns = [int(column) for column in np.flatnonzero(~scaling.two_valued & np.isfinite(scaling.scale))]
        if len(columns) * (knots + 2) > MAX_FEATURES:
            raise NotApplicable(f"{knots} knots in {len(columns)} columns pass the limit of {MAX_FEATURES:,} features")
        return cls(columns, [np.linspace(scaled[:, j].min(), scaled[:, j].max(), knots + 2) for j in columns])

    def __call__(self, scaled: Array) -> Array:
        blocks = [np.empty((len(scaled), 0))]
        for column, knots in zip(self.columns, self.knots, strict=True):
            size = len(knots) + 2
            gap = knots[1] - knots[0]
            padded = knots[0] + gap * np.arange(-3, len(knots) + 3)
            bends = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0)) * gap**1.5
            blocks.append(BSpline(padded, bends, 3)(np.clip(scaled[:, column], knots[0], knots[-1])))
        return np.hstack(blocks)


@saveable
@dataclass(frozen=True)
class Gaussians:
    """Nystroem features of the kernel ``exp(-|stretch (x - x')|^2)``. With every row a landmark, they are exact."""

    landmarks: Array
    stretch: Array
    mixing: Array

    @classmethod
    def fit(cls, scaled: Array, count: int, relevance: Array | None = None) -> Gaussians:
        """On synthetic landmarks. ``scaled`` is in random order. The bandwidth is the median distance."""
        return cls.near(scaled, count, _stretch(scaled, 1.0, relevance))

    @classmethod
    def near(cls, scaled: Array, count: int, stretch: Array) -> Gaussians:
        return cls.on(distinct_rows(synthetic_rows(scaled, 10 * count))[:count], stretch)

    @classmethod
    def on_rows(cls, scaled: Array, count: int, bandwidth: float = 1.0, relevance: Array | None = None) -> Gaussians:
        """With the first rows as landmarks, for what is never saved. The bandwidth multiplies that of ``fit``."""
        return cls.on(distinct_rows(scaled[: 10 * count])[:count], _stretch(scaled, bandwidth, relevance))

    @classmethod
    def on(cls, landmarks: Array, stretch: Array, cutoff: float = 1e-8) -> Gaussians:
        gram = cls(landmarks, stretch, np.empty(0)).kernel(landmarks)
        return cls(landmarks, stretch, whitening(gram, cutoff))

    def kernel(self, scaled: Array) -> Array:
        x = np.clip(scaled * self.stretch, -1e6, 1e6)
        landmarks = self.landmarks * self.stretch
        exponent = x @ (2 * landmarks.T)
        exponent -= np.einsum("ij,ij->i", x, x)[:, None]
        exponent -= np.einsum("ij,ij->i", landmarks, landmarks)
        return np.exp(np.clip(exponent, -200, 0, out=exponent), out=exponent)

    def __call__(self, scaled: Array) -> Array:
        return self.kernel(scaled) @ self.mixing


def _stretch(scaled: Array, bandwidth: float, relevance: Array | None) -> Array:
    stretch = np.ones(scaled.shape[1]) if relevance is None else relevance
    distances = pdist(scaled[:SUBSAMPLE] * stretch) if scaled.shape[1] else np.empty(0)
    median = np.median(distances[distances > 0]) if distances.any() else 1.0
    return stretch / (bandwidth * median)


@saveable
@dataclass(frozen=True)
class Indicators:
    """One indicator for each distinct row."""

    cells: Array

    def __call__(self, scaled: Array) -> Array:
        return (Gaussians(self.cells, np.full(scaled.shape[1], 1e3), np.empty(0)).kernel(scaled) > 0.5) * 1.0


@saveable
@dataclass(frozen=True)
class OnColumns:
    """Features of some of the columns."""

    columns: Array
    part: Part

    def __call__(self, scaled: Array) -> Array:
        return self.part(scaled[:, self.columns])


Part: TypeAlias = Products | Splines | Gaussians | Indicators | OnColumns


@saveable
@dataclass(frozen=True)
class Basis:
    """A constant, the scaled columns if ``linear``, and the flexible ``parts``."""

    name: str
    scaling: Scaling
    parts: tuple[Part, ...] = ()
    linear: bool = True

    @property
    def trend(self) -> int:
        """How many leading features escape the tuned penalty. With no flexible part, only the constant does."""
        return 1 + len(self.scaling.scale) if self.linear and self.parts else 1

    def __call__(self, X: Array) -> Array:
        scaled = self.scaling(X)
        blocks = [np.ones((len(X), 1))]
        if self.linear:
            blocks.append(scaled)
        return np.hstack(blocks + [part(scaled) for part in self.parts])

    def without_rows(self, X: Array) -> Basis:
        """With no row of X as a landmark, or as a cell that few share."""
        match self.parts:
            case [Gaussians() as kernel]:
                return replace(self, parts=(Gaussians.near(self.scaling(X), len(kernel.landmarks), kernel.stretch),))
            case [Indicators()]:
                cells, cell = number_cells(self.scaling(X))
                return replace(self, parts=(Indicators(cells[np.bincount(cell) >= CROWD]),))
        return self

    def evaluate(self, X: Array, coefficients: Array) -> Array:
        """``self(X) @ coefficients``, in bounded memory."""
        if len(self.parts) == 1 and isinstance(kernel := self.parts[0], Gaussians):
            trend = replace(self, parts=())
            weights = kernel.mixing @ coefficients[self.trend :]
            pieces = (
                trend(X[rows]) @ coefficients[: self.trend] + kernel.kernel(self.scaling(X[rows])) @ weights
                for rows in chunks(len(X), 1024)
            )
        else:
            pieces = (self(X[rows]) @ coefficients for rows in chunks(len(X)))
        return np.concatenate(list(pieces))
