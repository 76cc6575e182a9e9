"""The bases that the automatic bridge and the automatic projection try. Their sizes follow from the data's."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.bases import Basis, Gaussians, Indicators, Products, Splines, distinct_rows
from agents.regression.sieves.selection import Scored
from confounded_envs.support import Array

MIN_FLEXIBLE_ROWS = 40  # Cross-validation on fewer would choose by noise.


def affordable_features(n: int) -> int:
    """How many flexible features n rows can pay for."""
    return min(int(2.5 * math.sqrt(n)), 300)


def few_cells(scaled: Array) -> Array | None:
    """The distinct rows, if there are few enough to give each a feature."""
    limit = min(2 * affordable_features(len(scaled)), len(scaled) // 5)
    if len(distinct_rows(scaled[: 4 * limit + 1])) > limit:
        return None
    cells = distinct_rows(scaled)
    return cells if len(cells) <= limit else None


def linear_bases(X: Array) -> list[Basis]:
    """Linear with bounded tails; linear in squashed columns; and, if the tails are heavy, exactly linear."""
    scaling = Scaling.fit(X, KNEE)
    bases = [Basis("linear", scaling)]
    if not scaling.two_valued.all():
        bases.append(Basis("linear, squashed", scaling.bent(0.0)))
    if np.abs(scaling.bent(math.inf)(X)).max(initial=0) > KNEE + 1:
        bases.append(Basis("linear, unbounded", scaling.bent(math.inf)))
    return bases


def _additive(scaled: Array, scaling: Scaling, features: int) -> tuple[Splines | Products, ...]:
    """Splines, and products of pairs, as far as they fit in about ``features`` features each."""
    curved = max(int((~scaling.two_valued).sum()), 1)
    knots = min(features // curved - 2, 12)
    parts: list[Splines | Products] = [Splines.fit(scaled, scaling, knots)] if knots >= 1 else []
    if Products.count(scaled.shape[1], 2) <= features:
        parts.append(Products.fit(scaling, 2))
    return tuple(parts)


def rich_basis(X: Array) -> Basis:
    """One basis that can stand in for all the others: the test functions of the automatic bridge."""
    scaling = Scaling.fit(X, KNEE)
    size = affordable_features(len(X))
    scaled = scaling(X)
    if len(X) < MIN_FLEXIBLE_ROWS:
        return Basis("linear", scaling)
    if (cells := few_cells(scaled)) is not None:
        return Basis("cells", scaling, (Indicators(cells),))
    return Basis("rich", scaling, (Gaussians.on_rows(scaled, size), *_additive(scaled, scaling, 2 * size)))


def try_flexible(whole: Array, attempt: Callable[[Basis], Scored], columns: Array | None = None) -> list[Scored]:
    """Try the sieves and the kernels, and then kernels that stretch the columns that mattered most.

    Given ``columns``, the bases are in those alone, and ``attempt`` scores a basis in the whole that is made from each.
    """
    X = whole if columns is None else whole[:, columns]
    if len(X) < MIN_FLEXIBLE_ROWS or not X.shape[1]:
        return []
    scaling = Scaling.fit(X, KNEE)
    size = affordable_features(len(X))
    scaled = scaling(X)
    bases = []
    if (cells := few_cells(scaled)) is not None:
        bases.append(Basis("cells", scaling, (Indicators(cells),)))
    if parts := _additive(scaled, scaling, 2 * size):
        bases.append(Basis("spline", scaling, parts))
    for degree in (2, 3):
        if 0 < Products.count(X.shape[1], degree) <= 2 * size:
            bases.append(Basis(f"polynomial, degree {degree}", scaling, (Products.fit(scaling, degree),)))
    for width in (1.5, 0.75):
        bases.append(Basis(f"kernel, bandwidth {width}", scaling, (Gaussians.on_rows(scaled, size, width),)))
    tried = [attempt(basis) for basis in bases]
    if X.shape[1] > 2 and cells is None:
        relevance = _relevance(min(tried, key=lambda each: each.score), whole, columns)
        for width in (1.5, 0.75):
            kernel = Gaussians.on_rows(scaled, size, width, relevance)
            tried.append(attempt(Basis(f"weighted kernel, bandwidth {width}", scaling, (kernel,))))
    return tried


def _relevance(fit: Scored, X: Array, columns: Array | None) -> Array:
    """How much the flexible part of a fit moves when each column is replaced by another row's."""
    sample = X[:300]
    flexible = fit.coefficients.copy()
    flexible[: fit.basis.trend] = 0
    before = fit.basis.evaluate(sample, flexible)
    columns = np.arange(X.shape[1]) if columns is None else columns
    moves = np.empty(len(columns))
    for place, column in enumerate(columns):
        swapped = sample.copy()
        swapped[:, column] = np.roll(sample[:, column], 1)
        moves[place] = np.sqrt(((fit.basis.evaluate(swapped, flexible) - before) ** 2).mean())
    return moves / moves.max() if moves.max() > 0 else np.ones_like(moves)
