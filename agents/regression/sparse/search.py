"""Sparse regression on products of factors.

A *term* is a row of up to four factors' numbers, padded with 0, the constant. There are far too many to fit at once.
So each round screens them by their correlation with the residual, adds the most promising to a pool, and fits the pool
under the learned prior of ``shrinkage.py``. A term's prior chance falls with the number of its rivals, which pays for
the search, and rises if its columns matter elsewhere in the fit.

See "The regression" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.regression.sample import Sample
from agents.regression.sparse.column_basis import Factors, Kind
from agents.regression.sparse.groups import GroupTotals, discounted
from agents.regression.sparse.shrinkage import EXPECTED_TERMS, Posterior, shrink
from confounded_envs.support import Array

ORDER = 4  # The action, a function of W, and two columns.
MAX_PENALISED = 320  # Terms that are always in the pool.
NEW_TERMS = 30  # In a round. The fit takes the cube of the pool.
MAX_PARENTS = 60
MAX_PAIRED_COLUMNS = 80
UPDATES = 8  # Of the prior, in a round. Each round goes on from the last.
CLEAR = 0.5  # A term is clear if the prior keeps more than this share of its estimate.


def products(*choices: Iterable[int]) -> Array:
    """The terms that take one factor from each choice."""
    grid = np.meshgrid(*(np.array(list(choice), dtype=np.int64) for choice in choices), indexing="ij")
    return tidy_terms(np.column_stack([axis.ravel() for axis in grid]))


def tidy_terms(terms: Array) -> Array:
    """With the factors in falling order, and padded to ``ORDER``."""
    padded = np.hstack([terms, np.zeros((len(terms), ORDER), dtype=np.int64)])
    return -np.sort(-padded, axis=1)[:, :ORDER]


def distinct_terms(*groups: Array) -> Array:
    """In their order of appearance."""
    terms = dict.fromkeys(map(tuple, np.vstack(groups).tolist()))
    return np.array(list(terms), dtype=np.int64).reshape(-1, ORDER)


def design(terms: Array, values: Array) -> Array:
    """(terms, rows), from (factors, rows)."""
    out = values[terms[:, 0]]
    for row, place in zip(*np.nonzero(terms[:, 1:]), strict=True):
        out[row] *= values[terms[row, place + 1]]
    return out


@saveable
@dataclass(frozen=True)
class SparseFit:
    terms: Array
    coefficients: Array

    def __call__(self, factors: Factors) -> Array:
        return self.coefficients @ design(self.terms, factors.values)


class TermSearch:
    """The state of one regression. Its target should have a scale near 1.

    Args:
        free: terms with a wide prior, which are never dropped.
        penalised: terms that are shrunk, but always in the pool.
        base_terms: products that each factor, and each pair of columns, is tried with. The constant always is one.
    """

    def __init__(
        self, factors: Factors, sample: Sample, free: Array, penalised: Array, base_terms: Array | None = None
    ) -> None:
        self.factors = factors
        self.sample = sample
        one = products([0])
        self.base_terms = one if base_terms is None else distinct_terms(one, base_terms)
        self.free = len(distinct_terms(one, free))
        self.terms = distinct_terms(one, free, penalised[:MAX_PENALISED])
        self.fixed = len(self.terms)
        self.variances = np.where(np.arange(self.fixed) < self.free, 1.0, 1e-2)
        self.variances[0] = 1e4
        self.kept = np.zeros(self.fixed)
        self.fitted = np.zeros(factors.values.shape[1])
        self.counts: dict[int, Array] = {}
        self.noise: float = 1.0
        self.rounds = 0
        self._is_column = (factors.kind == Kind.LINE) | (factors.kind == Kind.CURVE)

    def fit(self, y: Array, rounds: int) -> TermSearch:
        """Least squares, for at most this many rounds of screening."""
        self.update(y)
        for _ in range(rounds):
            before = self.clear_terms()
            self.grow(y)
            self.update(y)
            if len(distinct_terms(before, self.clear_terms())) == len(before):
                break
        return self

    def clear_terms(self) -> Array:
        return self.terms[self.kept > CLEAR]

    def result(self, scale: float = 1.0, shift: float = 0.0) -> SparseFit:
        coefficients = scale * self.posterior.mean
        coefficients[0] += shift
        matters = self.posterior.used > 1e-3
        matters[0] = True
        return SparseFit(self.terms[matters], coefficients[matters])

    def update(self, y: Array, precision: Array | None = None) -> None:
        """Refit the pool. ``precision`` is that of each row's noise, where it is known."""
        weight = self.sample.weight if precision is None else self.sample.weight * precision
        X = design(self.terms, self.factors.values)
        root = np.sqrt(weight)
        X *= root
        residuals = y - self.fitted
        gram = X @ X.T
        inflation: Array = np.ones(len(X))
        sizes = np.diag(gram) + 1e-300
        if self.rounds:
            errors = weight * residuals**2
            inflation = np.maximum(np.einsum("ij,ij,j->i", X, X, errors / (errors.mean() + 1e-300)) / sizes, 1)
        if groups := GroupTotals.of(self.sample, len(X)):
            standard = residuals if precision is None else residuals * np.sqrt(precision)
            groups.add(X, standard, slice(None))
            effect: Array | float = groups.spread(gram, standard)
        else:
            effect = self.sample.design_effect(residuals if precision is None else residuals * precision)
        target = y * root
        self._settle(gram, X @ target, float(target @ target), len(y), effect, inflation, precision is None)
        self.fitted = self.posterior.mean @ X / root
        self.rounds += 1

    def settle_on(self, designs: Iterable[Array], y: Array, sample: Sample) -> None:
        """Refit the pool on more rows than were searched. ``designs`` gives its terms for them, a piece at a time."""
        gram = np.zeros((len(self.terms),) * 2)
        moment = np.zeros(len(self.terms))
        residuals = y.copy()
        groups = GroupTotals.of(sample, len(gram))
        start = 0
        for X in designs:
            rows = slice(start, start := start + X.shape[1])
            residuals[rows] -= self.posterior.mean @ X
            root = np.sqrt(sample.weight[rows])
            X = X * root
            gram += X @ X.T
            moment += X @ (root * y[rows])
            if groups:
                groups.add(X, residuals[rows], rows)
        effect = groups.spread(gram, residuals) if groups else sample.design_effect(residuals)
        total = float(sample.weight @ y**2)
        self._settle(gram, moment, total, len(y), effect, np.ones(len(gram)), True)

    def _settle(
        self,
        gram: Array,
        moment: Array,
        total: float,
        rows: int,
        effect: Array | float,
        inflation: Array,
        learn_noise: bool,
    ) -> None:
        """Learn the prior variances from ``X'X``, ``X'y`` and ``y'y``.

        ``effect`` is the design effect of the weights or, with groups, the spread of ``X'y``.
        """
        if isinstance(effect, np.ndarray):
            information, evidence = discounted(gram, moment, effect)
            rows_spent = np.diag(effect) / (np.diag(gram) + 1e-9)
        else:
            information, evidence = gram / effect, moment / effect
            rows_spent = np.full(len(gram), effect)
        kinds = -np.sort(-self.factors.kind[self.terms[self.free :]], axis=1)
        # Penalised lines are all in the pool, so they are families of their own, whose shares add up to 1. Their rivals
        # outside the pool would otherwise count as zeros, and thin out an effect that is spread over every column.
        whole = (np.arange(self.free, len(self.terms)) < self.fixed) & (kinds == Kind.LINE).any(axis=1)
        names, family = np.unique(2 * kinds @ len(Kind) ** np.arange(ORDER) + whole, return_inverse=True)
        counts = np.array([self.counts.get(name, EXPECTED_TERMS) for name in names]).reshape(-1, len(EXPECTED_TERMS))
        tuned = slice(self.free, None)
        for step in range(UPDATES + 1):
            self.posterior = found = Posterior.solve(information / self.noise, evidence / self.noise, self.variances)
            if learn_noise:
                left = total - found.mean @ (2 * moment - gram @ found.mean)
                self.noise = max(float(left) / max(rows - float(rows_spent @ found.used), 0.1 * rows), 1e-4)
            if step == UPDATES or not len(family):
                break
            part = Posterior(found.mean[tuned], found.root, found.used[tuned])
            share = self._shares(self.terms[tuned], self.kept[tuned])
            share[whole] /= np.bincount(family, share)[family[whole]]
            wanted, self.kept[tuned], counts = shrink(
                part, self.variances[tuned], family, share, inflation[tuned], counts
            )
            self.variances[tuned] = self.variances[tuned] ** 0.3 * wanted**0.7
        self.counts |= dict(zip(names, counts, strict=True))

    def _usage(self) -> Array:
        """For each variable, the number of clear terms that hold it."""
        clear = self.clear_terms()
        held = self.factors.variable[clear[self._is_column[clear]]]
        return np.bincount(held, minlength=self.factors.variable.max() + 1)

    def _shares(self, terms: Array, kept: Array) -> Array:
        """Half of the columns' prior mass goes to those that another clear term holds."""
        factors = self.factors
        usage = self._usage()
        familiar = usage[factors.variable[terms]] > (kept > CLEAR)[:, None]
        columns = max(int((factors.kind == Kind.LINE).sum()), 1)
        mass = 0.5 / columns + 0.5 * familiar / max(int(np.count_nonzero(usage)), 2)
        return (factors.share[terms] * np.where(self._is_column[terms], mass, 1)).prod(axis=1)

    def grow(self, y: Array, precision: Array | None = None) -> None:
        """Drop the screened terms that came to nothing, and add the most promising others."""
        weight = self.sample.weight if precision is None else self.sample.weight * precision
        residuals = (weight * (y - self.fitted)).astype(np.float32)
        clear = self.terms[np.argsort(-self.kept, kind="stable")[: np.count_nonzero(self.kept > CLEAR)]]
        shortened = [tidy_terms(np.delete(clear, place, axis=1)) for place in range(ORDER)]
        parents = distinct_terms(np.stack([clear, *shortened], axis=1).reshape(-1, ORDER))[:MAX_PARENTS]
        found = [self._screen(distinct_terms(self.base_terms, parents), slice(1, None), residuals)]
        lines = np.flatnonzero(self.factors.kind == Kind.LINE)
        if len(lines) > 1:
            lines = lines[np.argsort(-self._usage()[self.factors.variable[lines]], kind="stable")[:MAX_PAIRED_COLUMNS]]
            first, second = self.base_terms.T[:2]
            simple = first[(self.factors.kind[first] <= Kind.ACTION) & (second == 0)]
            found.append(self._screen(products(simple, lines), lines, residuals))
        candidates, promise = (np.concatenate(parts) for parts in zip(*found, strict=True))
        stays = (np.arange(len(self.terms)) < self.fixed) | (self.kept > 0.02)
        pool = self.terms[stays]
        self.terms = distinct_terms(pool, candidates[np.argsort(-promise, kind="stable")])[: len(pool) + NEW_TERMS]
        added = len(self.terms) - len(pool)
        self.variances = np.append(self.variances[stays], np.full(added, 0.2 * self.noise / len(y)))
        self.kept = np.append(self.kept[stays], np.zeros(added))

    def _screen(self, parents: Array, children: Array | slice, residuals: Array) -> tuple[Array, Array]:
        """The best products of a parent and a child, and roughly the log posterior odds of each."""
        parents = parents[parents[:, -1] == 0]
        numbers = np.arange(len(self.factors))[children]
        weighted = design(parents, self.factors.single)
        factors = self.factors.single[children]
        weighted *= residuals
        sums = weighted @ factors.T
        weighted *= weighted
        statistic = sums**2 / (weighted @ self.factors.squares[children].T + 1e-20)
        variable = self.factors.variable
        statistic[(variable[parents][:, :, None] == variable[numbers]).any(axis=1)] = 0
        best = np.flatnonzero(statistic > 2)
        best = best[np.argsort(-statistic.flat[best], kind="stable")[: 20 * NEW_TERMS]]
        parent, child = np.unravel_index(best, statistic.shape)
        terms = tidy_terms(np.column_stack([parents[parent], numbers[child]]))
        return terms, statistic[parent, child] / 2 + np.log(self._shares(terms, np.zeros(len(terms))))


def lines_of(factors: Factors) -> Array:
    """The columns' lines, unless there are too many to keep them all in the pool."""
    lines = np.flatnonzero(factors.kind == Kind.LINE)
    return lines if len(lines) <= min(MAX_PENALISED, factors.values.shape[1]) / 2 else lines[:0]


def regress(
    factors: Factors,
    y: Array,
    sample: Sample,
    free: Array,
    penalised: Array,
    base_terms: Array | None = None,
    rounds: int = 3,
) -> SparseFit:
    """``E[y | factors]``. The terms are as for :class:`TermSearch`."""
    shift = float(np.average(y, weights=sample.weight))
    scale = float(y.std()) or 1.0
    search = TermSearch(factors, sample, free, penalised, base_terms).fit((y - shift) / scale, rounds)
    return search.result(scale, shift)
