"""How rewards are spread about their mean, given the state and the action. See "A bound" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.rare_actions import MIN_ROWS
from agents.core.saving import saveable
from agents.regression.cells import find_cells, is_discrete, number_cells
from agents.regression.sample import sample_of
from agents.regression.sparse.column_basis import ColumnBasis
from agents.regression.sparse.views import View
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset
from confounded_envs.support import Array

SUPPORT_POINTS = 400  # Quantiles are then a quarter of a percent apart.
ROWS_PER_CELL = 100  # For each action. With so many, each state has a law of its own.
ROWS_PER_BIN = 150  # So many give a chance an error of at most 0.04.
MAX_BINS = 12


@saveable
@dataclass(frozen=True)
class Laws:
    """A discrete law for each [group, action], as rising ``values`` and their ``masses`` along the last axis."""

    values: Array
    masses: Array

    @classmethod
    def fit(cls, y: Array, group: Array, action: Array, weight: Array, shape: tuple[int, int]) -> Laws:
        """Exact for up to ``SUPPORT_POINTS`` distinct values.

        More are replaced by the means of that many equal slices.
        """
        values, masses = np.zeros((2, shape[0] * shape[1], SUPPORT_POINTS))
        masses[:, 0] = 1
        key = group * shape[1] + action
        for rows in np.split(np.argsort(key, kind="stable"), np.flatnonzero(np.diff(np.sort(key))) + 1):
            levels, place = np.unique(y[rows], return_inverse=True)
            shares = np.bincount(place, weight[rows]) / weight[rows].sum()
            if len(levels) > SUPPORT_POINTS:
                totals = np.append(0, np.cumsum(shares)), np.append(0, np.cumsum(shares * levels))
                levels = np.diff(np.interp(np.linspace(0, 1, SUPPORT_POINTS + 1), *totals)) * SUPPORT_POINTS
                shares = np.full(SUPPORT_POINTS, 1 / SUPPORT_POINTS)
            values[key[rows[0]]] = np.pad(levels, (0, SUPPORT_POINTS - len(levels)), mode="edge")
            masses[key[rows[0]], : len(shares)] = shares
        used = int(np.flatnonzero(masses.any(axis=0))[-1]) + 1
        return cls(values[:, :used].reshape(*shape, used), masses[:, :used].reshape(*shape, used))

    @property
    def mean(self) -> Array:
        return (self.values * self.masses).sum(axis=-1)

    @property
    def variance(self) -> Array:
        return ((self.values - self.mean[..., None]) ** 2 * self.masses).sum(axis=-1)

    def negated(self) -> Laws:
        return Laws(-self.values[..., ::-1], self.masses[..., ::-1])

    def low_tail(self, share: float) -> tuple[Array, Array]:
        """The quantile at this share, and the mean of the share that lies lowest."""
        below = np.cumsum(self.masses, axis=-1)
        inside = np.diff(np.minimum(below, share), axis=-1, prepend=0)
        place = (below >= share * (1 - 1e-12)).argmax(axis=-1)
        quantile = np.take_along_axis(self.values, place[..., None], -1)[..., 0]
        return quantile, (inside * self.values).sum(axis=-1) / share


@dataclass(frozen=True)
class LocationScale:
    """For some rows, each as (rows, actions): R is ``centre + scale * e``, and e has the law of ``group``."""

    mean: Array
    variance: Array  # Of that mean's estimate.
    centre: Array
    scale: Array
    group: Array


@saveable
@dataclass(frozen=True)
class CellRewards:
    """For a few states with many rows each. The last group stands for a state that was never seen."""

    cells: Array
    laws: Laws
    variance: Array

    @classmethod
    def fit(cls, data: Dataset) -> CellRewards:
        cells, group = number_cells(Rows.of(data).columns)
        shape = (len(cells) + 1, data.n_actions)
        weight = sample_of(data, np.arange(len(data))).weight
        laws = Laws.fit(data.reward, group, data.action, weight, shape)
        counts = np.zeros(shape)
        np.add.at(counts, (group, data.action), 1)
        if data.probability is not None:
            return cls(cells, laws, np.where(counts > 0, 0.0, np.inf))
        return cls(cells, laws, np.where(counts >= MIN_ROWS, laws.variance / np.maximum(counts, 1), np.inf))

    def as_saved(self) -> CellRewards:
        """Without the cells of too few rows, whose gains are never used."""
        known = np.isfinite(self.variance)
        kept = np.append(known[:-1].any(axis=1), True)
        laws = Laws((self.laws.values * known[..., None])[kept], self.laws.masses[kept])
        return CellRewards(self.cells[kept[:-1]], laws, self.variance[kept])

    def __call__(self, rows: Rows) -> LocationScale:
        group = find_cells(self.cells, rows.columns)
        mean = self.laws.mean[group]
        groups = np.broadcast_to(group[:, None], mean.shape)
        return LocationScale(mean, self.variance[group], 0 * mean, np.ones_like(mean), groups)


@saveable
@dataclass(frozen=True)
class FittedRewards:
    """A reward of many values is a mean plus ``size`` times a residual. One of few has a law for each bin of means."""

    basis: ColumnBasis
    q: SparseQ
    size: SparseQ | None
    edges: Array
    laws: Laws

    @classmethod
    def fit(cls, data: Dataset, basis: ColumnBasis, searched: Array) -> FittedRewards:
        q = SparseQ.plain(data, data.reward, basis, searched)
        view = View.plain(basis.with_constant(Rows.of(data, searched).columns), data.n_actions)
        taken = data.action[searched]
        own = np.arange(len(taken)), taken
        y = data.reward[searched]
        means = q.values(view)[own]
        size = None
        edges = np.empty(0)
        if is_discrete(y[:, None]):
            bins = int(np.clip(np.bincount(taken).max() // ROWS_PER_BIN, 1, MAX_BINS))
            edges = np.quantile(means, np.arange(1, bins) / bins)
        else:
            sizes = np.zeros(len(data))
            sizes[searched] = np.abs(y - means)
            size = SparseQ.plain(data, sizes, basis, searched, searched)
            y = (y - means) / _scale(size, view)[own]
        shape = len(edges) + 1, data.n_actions
        laws = Laws.fit(y, np.searchsorted(edges, means), taken, sample_of(data, searched).weight, shape)
        return cls(basis, q, size, edges, laws)

    def __call__(self, rows: Rows) -> LocationScale:
        view = View.plain(self.basis.with_constant(rows.columns), self.laws.values.shape[1])
        mean = self.q.values(view)
        variance = self.q.gains(view, rows.advice).variance
        if self.size is None:
            return LocationScale(mean, variance, 0 * mean, np.ones_like(mean), np.searchsorted(self.edges, mean))
        return LocationScale(mean, variance, mean, _scale(self.size, view), np.zeros(mean.shape, dtype=np.int64))


def _scale(size: SparseQ, view: View) -> Array:
    return np.maximum(size.values(view), 0.2 * size.shift + 1e-300)


def has_full_cells(data: Dataset) -> bool:
    most = len(data) // (ROWS_PER_CELL * data.n_actions)
    return data.probability is not None or is_discrete(Rows.of(data).columns, min(most, 1000))
