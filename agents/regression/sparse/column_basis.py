"""Functions of one column each, from which a sparse regression builds its terms.

See "The regression" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from agents.core.errors import NotApplicable
from agents.core.saving import saveable
from agents.regression.indicators import CodeIndicators
from agents.regression.scaling import KNEE, RESIDUE, Scaling
from confounded_envs.support import Array

MAX_COLUMNS = 5000
FEW_LEVELS = 7  # Up to so many values get a step between each pair: no more than the thresholds below.
QUANTILES = 41  # Knots of a normal score.
BULK = 3.0  # In normal scores.
NEARLY_NORMAL = 0.97  # A column's correlation with its normal scores. A uniform column has 0.977.
#: In normal scores. Each leaves over a tenth of the rows beyond it.
THRESHOLDS = np.array([-1.2, -0.8, -0.4, 0.0, 0.4, 0.8, 1.2])


class Kind(IntEnum):
    """Terms whose factors are of the same kinds share a prior."""

    CONSTANT = 0
    LINE = 1
    CURVE = 2
    ACTION = 3
    SIGNAL = 4  # A summary that is built to matter, such as a first-stage prediction.
    FINE_SIGNAL = 5
    EXPERT = 6  # What the expert usually does.


@dataclass(frozen=True)
class Factors:
    """``values`` is (factors, rows). The first factor of a whole set is the constant.

    Factors of one ``variable`` never multiply each other. ``share`` is a factor's part in the prior chance of its kind,
    and for a line or a curve it is its part within its column.
    """

    values: Array
    variable: Array
    kind: Array
    share: Array

    @classmethod
    def alternatives(cls, values: Array, kind: Kind | Array) -> Factors:
        """Factors of which a term holds at most one."""
        kinds = np.broadcast_to(np.asarray(kind, dtype=np.int64), len(values))
        return cls(values, np.zeros(len(values), dtype=np.int64), kinds, 1 / np.bincount(kinds)[kinds])

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def single(self) -> Array:
        """Screening terms needs no more precision than this, and is twice as fast with it."""
        return self.values.astype(np.float32)

    @cached_property
    def squares(self) -> Array:
        return self.single * self.single

    def first(self, count: int) -> Factors:
        return Factors(self.values[:count], self.variable[:count], self.kind[:count], self.share[:count])

    def at(self, rows: Array | slice) -> Factors:
        return Factors(np.ascontiguousarray(self.values[:, rows]), self.variable, self.kind, self.share)

    def join(self, *others: Factors) -> Factors:
        parts = [self, *others]
        starts = np.cumsum([0] + [part.variable.max(initial=-1) + 1 for part in parts[:-1]])
        return Factors(
            values=np.vstack([part.values for part in parts]),
            variable=np.concatenate([part.variable + start for part, start in zip(parts, starts, strict=True)]),
            kind=np.concatenate([part.kind for part in parts]),
            share=np.concatenate([part.share for part in parts]),
        )


def constant(rows: int) -> Factors:
    return Factors.alternatives(np.ones((1, rows)), Kind.CONSTANT)


@saveable
@dataclass(frozen=True)
class Line:
    """A rising function of a column, of about unit variance and flat beyond the data.

    It is linear in a column that is roughly normal or has few values, and otherwise gives the normal score of the rank.
    """

    knots: Array
    scores: Array
    levels: int  # 0 for a column with many values.
    ranked: bool = False

    @classmethod
    def fit(cls, column: Array) -> Line:
        values, counts = np.unique(column, return_counts=True)
        if np.ptp(values) <= 1e-13 * np.abs(values).max():
            return cls(values[:1], np.zeros(1), levels=1)
        near_low, near_high = np.quantile(column, [0.01, 0.99])
        rounding = max(RESIDUE * (near_high - near_low), 1e-15 * np.ptp(values))
        apart = np.flatnonzero(np.diff(values, prepend=-np.inf) > rounding)
        values = values[apart]
        counts = np.add.reduceat(counts, apart)
        if len(values) == 2:  # Not scaled by its spread, which would make a rare category's effect look large.
            return cls(values, 2 * (np.arange(2) - counts[1] / len(column)), levels=2)
        standard = (values - column.mean()) / column.std()
        if len(values) <= FEW_LEVELS:
            return cls(values, standard, levels=len(values))
        normal = ndtri((np.cumsum(counts) - counts / 2) / len(column))
        normal -= np.average(normal, weights=counts)
        normal /= np.sqrt(np.average(normal**2, weights=counts))
        if np.average(normal * standard, weights=counts) > NEARLY_NORMAL:
            return cls(values[[0, -1]], standard[[0, -1]], levels=0)
        places = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], QUANTILES)))
        return cls(values[places], np.clip(normal[places], -4, 4), levels=0, ranked=True)

    def __call__(self, column: Array) -> Array:
        if len(self.knots) != 2:
            return np.interp(column, self.knots, self.scores)
        low, high = self.knots
        first, last = self.scores
        return first + (np.minimum(np.maximum(column, low), high) - low) * ((last - first) / (high - low))

    def within_bulk(self, column: Array) -> Array:
        """The column, with the far tails of a ranked one moved in to where a fit has rows to rest on."""
        return column.clip(*np.interp([-BULK, BULK], self.scores, self.knots)) if self.ranked else column

    @property
    def is_all(self) -> bool:
        """Whether every function of the column is linear in it."""
        return 0 < self.levels <= 2


@saveable
@dataclass(frozen=True)
class Curves:
    """Bends and soft thresholds in one column, each less its best straight line and at unit variance.

    An effect may be linear in a skewed column itself as well as in its ranks. If ``doubled``, the last curve is that
    second line.
    """

    line: Line
    scaling: Scaling | None
    straightening: Array  # (curves, 2): each curve's intercept and slope in the line.
    scale: Array
    doubled: bool = False

    @classmethod
    def fit(cls, column: Array, doubled: bool) -> Curves:
        line = Line.fit(column)
        scaling = Scaling.fit(column[:, None], KNEE) if line.ranked else None
        if line.is_all:
            return cls(line, None, np.empty((0, 2)), np.empty(0))
        straight = line(column)
        shapes = _shapes(line, scaling, column, straight)[0]
        design = np.vstack([np.ones(len(column)), straight])
        straightening = shapes @ design.T @ np.linalg.pinv(design @ design.T)
        if doubled := doubled and line.ranked:
            straightening[-1] = shapes[-1].mean(), 0
        spread = (shapes - straightening @ design).std(axis=1)
        return cls(line, scaling, straightening, 1 / np.maximum(spread, 0.1), doubled)

    def __call__(self, column: Array) -> tuple[Array, Array]:
        """The line and then the curves, and the prior share of each."""
        straight = self.line(column)
        if self.line.is_all:
            return straight[None], np.ones(1)
        shapes, shares = _shapes(self.line, self.scaling, column, straight)
        shapes -= self.straightening[:, :1] + self.straightening[:, 1:] * straight
        shares = np.append(shares[:-1] / shares[:-1].sum(), 1.0) if self.doubled else shares / shares.sum()
        return np.vstack([straight, shapes * self.scale[:, None]]), np.append(1.0, shares)


def _shapes(line: Line, scaling: Scaling | None, column: Array, straight: Array) -> tuple[Array, Array]:
    """Each curve's values, and its prior weight: smooth ones are likelier than any one threshold."""
    x = np.clip(straight, -3, 3)
    if line.levels:
        cuts = (line.scores[1:] + line.scores[:-1]) / 2
        return np.vstack([x * x, straight > cuts[:, None]]), np.append(2.0, np.ones(len(cuts)))
    shapes = [x * x, x * x * x, np.abs(x), np.clip(x, -1, 1), *np.clip(5 * (x - THRESHOLDS[:, None]), -1, 1)]
    weights = [8, 3, 3, 3, *[1] * len(THRESHOLDS)]
    if scaling is not None:  # The column itself, with its tails bent and as they are.
        within = np.clip(column, line.knots[0], line.knots[-1])[:, None]
        shapes += [scaling(within)[:, 0], scaling.bent(np.inf)(within)[:, 0]]
        weights += [5, 12]
    return np.array(shapes), np.array(weights, dtype=float)


@saveable
@dataclass(frozen=True)
class ColumnBasis:
    """The lines and curves of every column."""

    columns: list[Curves]
    indicators: CodeIndicators | None = None

    @classmethod
    def fit(cls, X: Array, doubled: bool = True, coded: Sequence[bool] = ()) -> ColumnBasis:
        """A policy of many steps can drive the state to the log's edge, where a ``doubled`` line is huge and unsure.

        ``coded`` marks those of the first columns whose numbers name categories.
        """
        indicators = CodeIndicators.fit(X, coded)
        X = indicators(X) if indicators else X
        if X.shape[1] > MAX_COLUMNS:
            raise NotApplicable(f"there are {X.shape[1]:,} features, and the limit is {MAX_COLUMNS:,}: leave some out")
        return cls([Curves.fit(column, doubled) for column in np.ascontiguousarray(X.T)], indicators)

    @property
    def size(self) -> int:
        """The number of factors, with the constant."""
        return 1 + sum(1 + len(curves.scale) for curves in self.columns)

    def __call__(self, X: Array) -> Factors:
        values, variable, kind, share = vars(self.with_constant(X)).values()
        return Factors(values[1:], variable[1:] - 1, kind[1:], share[1:])

    def with_constant(self, X: Array) -> Factors:
        X = self.indicators(X) if self.indicators else X
        values = np.ones((self.size, len(X)))
        variable = np.zeros(self.size, dtype=np.int64)
        kind = np.full(self.size, int(Kind.CURVE))
        share = np.ones(self.size)
        kind[0] = Kind.CONSTANT
        start = 1
        for number, (curves, column) in enumerate(zip(self.columns, np.ascontiguousarray(X.T), strict=True), start=1):
            own = slice(start, start := start + 1 + len(curves.scale))
            values[own], share[own] = curves(column)
            variable[own] = number
            kind[own.start] = Kind.LINE
            if curves.doubled:
                kind[own.stop - 1] = Kind.LINE
        return Factors(values, variable, kind, share)
