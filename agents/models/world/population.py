"""A law of observations that holds nobody's row.

A tree cuts the rows into cells of many people. A cell keeps a histogram of each variable, and all cells share a normal
copula. A bin is a level of a category, a value that many people share, or the span between the means of two groups of
people.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.extmath import randomized_svd

from agents.core.saving import saveable
from agents.encoding.encoding import Encoding
from agents.encoding.variables import Category, Number, Variable
from agents.regression.cells import CROWD
from confounded_envs.support import Array

CELL_PEOPLE = 20
PEOPLE_PER_FACTOR = 10  # Of the copula.
MAX_CELLS = 32
MAX_HISTOGRAMS = 2000  # Of all cells together, so that very many columns get few cells.
MAX_FACTORS = 32
MAX_TREE_COLUMNS = 64
FITTED_ROWS = 4000
POINT_MASS = 0.01  # The least share of the rows for which a number's value gets a bin of its own.
#: Where a sorted column is cut into groups. They are smaller in the tails.
CUTS = ndtr(np.linspace(-3, 3, 31))


class _Bins(NamedTuple):
    """One variable's, in rising order. ``place`` is each row's bin, and ``is_rare`` marks levels of few people."""

    low: Array
    high: Array
    place: Array
    is_rare: Array


@saveable
@dataclass(frozen=True)
class Population:
    """A law of the variables of ``encoding``.

    Attributes:
        cell_chances: each cell's.
        totals: the running total of the bins' chances, by cell, then variable, then bin. Each histogram adds 1.
        low, high: the ends of the bins, by variable and then bin.
        loadings: (factors, variables), of the copula.
        is_whole: whether each variable takes only whole numbers.
    """

    encoding: Encoding
    cell_chances: Array
    totals: Array
    low: Array
    high: Array
    loadings: Array
    is_whole: Array

    @classmethod
    def fit(cls, X: Array, variables: list[Variable], person: Array, weight: Array) -> Population:
        """``person`` numbers whose each row is."""
        rows = np.random.default_rng(0).permutation(len(X))[:FITTED_ROWS]
        X, person, weight = X[rows], person[rows], weight[rows]
        encoding = Encoding(X.shape[1], [_plain(each, X) for each in variables], as_codes=True)
        codes = encoding(X)
        if not variables:
            nothing = np.empty(0)
            return cls(encoding, np.ones(1), nothing, nothing, nothing, np.empty((0, 0)), nothing)
        is_category = np.array([isinstance(each, Category) for each in variables])
        cell = _cells(codes, is_category, person)
        bins = [_bins(values, person, own) for values, own in zip(codes.T, is_category, strict=True)]
        return cls(
            encoding,
            cell_chances=np.bincount(cell, weight) / weight.sum(),
            totals=np.hstack([_histograms(each, cell, weight) for each in bins]).cumsum(),
            low=np.concatenate([each.low for each in bins]),
            high=np.concatenate([each.high for each in bins]),
            loadings=_loadings(codes, cell, len(np.unique(person))),
            is_whole=(codes == codes.round()).all(axis=0),
        )

    def draw(self, rng: np.random.Generator, others: Array) -> Array:
        """``others``, with new draws in this law's columns."""
        factors, variables = self.loadings.shape
        if not variables:
            return others
        shape = len(others), variables
        cell = rng.choice(len(self.cell_chances), len(others), p=self.cell_chances)
        own_spread = np.sqrt((1 - (self.loadings**2).sum(axis=0)).clip(0))
        normal = rng.standard_normal((len(others), factors)) @ self.loadings + own_spread * rng.standard_normal(shape)
        histogram = cell[:, None] * variables + np.arange(variables)
        place = np.searchsorted(self.totals, histogram + ndtr(normal).clip(1e-6, 1 - 1e-6)) % len(self.low)
        codes = rng.uniform(self.low[place], self.high[place])
        return self.encoding.written(np.where(self.is_whole, codes.round(), codes), others)


def bounds_of(X: Array, person: Array) -> tuple[Array, Array]:
    """Each column's: the mean of the furthest values of the few people who go furthest."""

    def top(values: Array) -> Array:
        peaks = np.full((person.max() + 1, values.shape[1]), -np.inf)
        np.maximum.at(peaks, person, values)
        furthest = np.sort(peaks[np.unique(person)], axis=0)[-CROWD:]
        return furthest[0] + (furthest - furthest[0]).mean(axis=0)

    return -top(-X), top(X)


def knots_of(values: Array, person: Array) -> Array:
    """Rising values that span a column, of which none is one person's own."""
    bins = _bins(values, person, is_category=False)
    return np.union1d(bins.low, bins.high)


def _plain(variable: Variable, X: Array) -> Variable:
    """A number without its knots, or a category with its levels in an order that says nothing of the rows'."""
    if isinstance(variable, Number):
        return Number(variable.column)
    return Category(variable.columns, np.unique(X[:, variable.columns], axis=0))


def _normal_scores(codes: Array) -> Array:
    scores = ndtri(rankdata(codes, axis=0) / (len(codes) + 1))
    return scores - scores.mean(axis=0)


def _cells(codes: Array, is_category: Array, person: Array) -> Array:
    """Each row's leaf in a tree that predicts all the variables from themselves."""
    share = 1 / np.bincount(person)[person]  # So that each person counts once.
    columns = list(_normal_scores(codes[:, ~is_category][:, :MAX_TREE_COLUMNS]).T)
    for levels in codes[:, is_category].T.astype(int):
        columns = [levels == level for level in np.flatnonzero(np.bincount(levels, share) >= CELL_PEOPLE)] + columns
    if not columns or share.sum() < 2 * CELL_PEOPLE:
        return np.zeros(len(codes), dtype=int)
    X = np.column_stack(columns[:MAX_TREE_COLUMNS])
    most = np.clip(MAX_HISTOGRAMS // codes.shape[1], 2, MAX_CELLS)
    least = CELL_PEOPLE / share.sum()
    tree = DecisionTreeRegressor(max_leaf_nodes=most, min_weight_fraction_leaf=least, random_state=0)
    return np.unique(tree.fit(X, X / (X.std(axis=0) + 1e-6), share).apply(X), return_inverse=True)[1]


def _bins(values: Array, person: Array, is_category: bool) -> _Bins:
    distinct, index = np.unique(values, return_inverse=True)
    everyone = person.max() + 1
    is_rare = np.bincount(np.unique(index * everyone + person) // everyone) < CROWD
    if is_category:
        return _Bins(distinct, distinct, index, is_rare)
    is_mass = ~is_rare & (np.bincount(index) >= POINT_MASS * len(values))
    masses = distinct[is_mass]
    rest = ~is_mass[index]
    low = high = masses
    place = np.searchsorted(masses, values).clip(max=len(masses) - 1)  # A few others join the next mass.
    if len(np.unique(person[rest])) >= CROWD or not len(masses):
        edges = _group_means(values[rest], person[rest])
        spans = max(len(edges) - 1, 1)
        low = np.append(masses, edges[:spans])
        high = np.append(masses, edges[-spans:])
        place[rest] = len(masses) + np.searchsorted(edges[1:-1], values[rest])
    order = np.argsort(low + high)
    return _Bins(low[order], high[order], np.argsort(order)[place], np.zeros(len(low), dtype=bool))


def _group_means(values: Array, person: Array) -> Array:
    """Of runs of the sorted values, each of which has at least a few people's."""
    order = np.argsort(values)
    values, person = values[order], person[order]
    starts = [0]
    for cut in (CUTS * len(values)).round().astype(int):
        if min(len(np.unique(person[starts[-1] : cut])), len(np.unique(person[cut:]))) >= CROWD:
            starts.append(cut)
    return np.array([run.mean().clip(run[0], run[-1]) for run in np.split(values, starts[1:])])


def _histograms(bins: _Bins, cell: Array, weight: Array) -> Array:
    """(cells, bins) chances."""
    sizes = np.bincount(cell)[:, None]
    masses = np.zeros((len(sizes), len(bins.low)))
    np.add.at(masses, (cell, bins.place), weight)
    # In whole rows, since someone's own weight would link their bins from one variable to the next.
    totals = (sizes * masses.cumsum(axis=1) / masses.sum(axis=1, keepdims=True)).round()
    chances = np.diff(totals, prepend=0) / sizes
    # Nor may a rare level show which cell its few people are in.
    rare = np.bincount(bins.place, minlength=len(bins.low))[bins.is_rare]
    chances[:, bins.is_rare] = chances[:, bins.is_rare].sum(axis=1, keepdims=True) * rare / rare.sum()
    return chances


def _loadings(codes: Array, cell: Array, people: int) -> Array:
    """The leading factors of the normal scores within the cells."""
    scores = np.vstack([_normal_scores(codes[cell == own]) for own in np.unique(cell)])
    factors = min(codes.shape[1], MAX_FACTORS, max(people // PEOPLE_PER_FACTOR, 1))
    _, sizes, directions = randomized_svd(scores / (np.linalg.norm(scores, axis=0) + 1e-9), factors, random_state=0)
    return sizes[:, None] * directions
