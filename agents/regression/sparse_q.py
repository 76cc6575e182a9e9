"""A fitted q's terms and coefficients, and the gains that they imply. See "Proxies" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.core.chunks import chunks
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.regression.sample import sample_of
from agents.regression.sparse.column_basis import ColumnBasis, Kind
from agents.regression.sparse.search import CLEAR, TermSearch, distinct_terms
from agents.regression.sparse.views import Pool, SplitTerms, View, starting_pool
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

NEGLIGIBLE = 1e-4  # Of the largest posterior variance. A smaller term is skipped, for speed.
ROUNDS = 4  # Of the search. A term of four factors can take as many to reach.
#: A term that is not clear may be this many times as large, in variance, as one that the rows could just detect.
#: Weights then remove nine tenths of its imbalance, unless it is a function of W that Z says little about.
UNSEEN_VARIANCE = 9.0
#: Such a function can be large and yet unclear. An interval must not hide that bias, so it allows for far more.
UNSEEN_IN_INTERVALS = 100.0


class Gains(NamedTuple):
    """Each action's estimated gain over a base action, and the variance of that estimate: both (rows, actions)."""

    mean: Array
    variance: Array


@saveable
@dataclass(frozen=True)
class SparseQ:
    """q is ``shift + scale * coefficients @ terms``.

    ``variances`` and ``noise`` are the learned prior and the residual variance, and ``covariance`` is the posterior's.
    ``clear`` marks the terms that the data, or the model itself, call for.
    """

    terms: Array
    coefficients: Array
    covariance: Array
    variances: Array
    clear: Array
    noise: float
    shift: float
    scale: float

    @classmethod
    def of(cls, search: TermSearch, shift: float, scale: float) -> SparseQ:
        return cls(
            terms=search.terms,
            coefficients=search.posterior.mean,
            covariance=search.posterior.root.T @ search.posterior.root,
            variances=search.variances.copy(),
            clear=(search.kept > CLEAR) | (np.arange(len(search.terms)) < search.free),
            noise=search.noise,
            shift=shift,
            scale=scale,
        )

    @classmethod
    def fit(
        cls,
        data: Dataset,
        y: Array,
        view_of: Callable[[Array], View],
        pool_of: Callable[[View], Pool],
        searched: Array,
        used: Array | None = None,
    ) -> SparseQ:
        """Regress y at the logged actions. The terms are chosen on the ``searched`` rows, and then fitted on all.

        ``view_of`` takes row numbers, and ``used`` lists the rows if not all are.
        """
        used = np.arange(len(y)) if used is None else used
        view = view_of(searched)
        shift = float(y[used].mean())
        scale = float(y[used].std()) or 1.0
        pool = pool_of(view)
        y = (y - shift) / scale
        factors = view.factors(data.action[searched])
        sample = sample_of(data, searched)
        search = TermSearch(factors, sample, *pool).fit(y[searched], ROUNDS)
        if len(searched) < len(used):
            parts = (used[part] for part in chunks(len(used)))
            designs = (view_of(rows).split(search.terms).at(data.action[rows]) for rows in parts)
            search.settle_on(designs, y[used], sample_of(data, used))
        return cls.of(search, shift, scale)

    @classmethod
    def plain(cls, data: Dataset, y: Array, basis: ColumnBasis, searched: Array, used: Array | None = None) -> SparseQ:
        """An ordinary regression on the state, Z and the action."""

        def view_of(index: Array) -> View:
            return View.plain(basis.with_constant(Rows.of(data, index).columns), data.n_actions)

        return cls.fit(data, y, view_of, starting_pool, searched, used)

    def values(self, view: View) -> Array:
        """(rows, actions)."""
        return self.shift + self.scale * view.split(self.terms).values(self.coefficients)

    def is_curved(self, view: View) -> bool:
        """Whether a clear term holds a curve in a column, or a product of columns."""
        kinds = view.factors(np.zeros(view.preferences.shape[2], dtype=np.int64)).kind[self.terms[self.clear]]
        return bool((kinds == Kind.CURVE).any() or ((kinds == Kind.LINE).sum(axis=1) > 1).any())

    def allowing(self, terms: Array) -> SparseQ:
        """For scoring only: with these terms too, at coefficients of 0, and with a wide prior."""
        wider = distinct_terms(self.terms, terms)
        added = (0, len(wider) - len(self.terms))
        named = (wider[:, None] == terms).all(axis=2).any(axis=1)
        return replace(
            self,
            terms=wider,
            coefficients=np.pad(self.coefficients, added),
            covariance=np.pad(self.covariance, added),
            variances=np.maximum(np.pad(self.variances, added), named),
            clear=np.pad(self.clear, added),
        )

    def _acting(self, view: View) -> tuple[SplitTerms, Array, Array]:
        """The terms that depend on the action and are not switched off, with their coefficients and covariance."""
        acts = self.terms[:, 0] >= len(view.shared)
        sizes = np.diag(self.covariance) + self.coefficients**2
        acts &= sizes >= NEGLIGIBLE * np.diag(self.covariance)[acts].max()
        covariance = self.scale**2 * self.covariance[np.ix_(acts, acts)]
        return view.split(self.terms[acts]), self.scale * self.coefficients[acts], covariance

    def gains(self, view: View, base: Array) -> Gains:
        found = Gains(*np.empty((2, len(base), view.preferences.shape[1])))
        for part in chunks(len(base)):
            terms, coefficients, covariance = self._acting(view[part])
            places, own_terms = zip(*map(terms.particular, range(found.mean.shape[1])), strict=True)
            at_base = np.zeros_like(terms.rest)
            for action, (place, own) in enumerate(zip(places, own_terms, strict=True)):
                at_base[np.ix_(place, base[part] == action)] = own[:, base[part] == action]
            with_base = covariance @ at_base
            base_mean = coefficients @ at_base
            base_variance = np.einsum("ij,ij->j", with_base, at_base)
            for action, (place, own) in enumerate(zip(places, own_terms, strict=True)):
                beyond = np.einsum("ij,ij->j", covariance[np.ix_(place, place)] @ own - 2 * with_base[place], own)
                found.mean[part, action] = coefficients[place] @ own - base_mean
                found.variance[part, action] = np.maximum(beyond + base_variance, 0)
        for table in found:
            table[np.arange(len(base)), base] = 0
        return found

    def mean_gains(self, view: View, advice: Array, weight: Array) -> Gains:
        terms, coefficients, covariance = self._acting(view)
        advised = one_hot(advice, view.preferences.shape[1])
        shares = weight[:, None] / weight.sum()
        changes = np.array([terms.total(shares * (everyone - advised)) for everyone in np.eye(advised.shape[1])])
        return Gains(changes @ coefficients, np.einsum("ij,ij->i", changes @ covariance, changes))


def loose_ridge(bridge: SparseQ, rows: int, for_interval: bool = False) -> Array:
    """Each term's penalty, under a prior that is too wide to cause a bias that matters."""
    unseen = (UNSEEN_IN_INTERVALS if for_interval else UNSEEN_VARIANCE) * bridge.noise / rows
    return bridge.noise / np.where(bridge.clear, np.maximum(bridge.variances, 1), np.maximum(bridge.variances, unseen))


def balancing_map(cross: Array, gram: Array, ridge: Array) -> Array:
    """From the imbalance of each term to the instruments' coefficients in the weights that remove it.

    ``cross`` is the terms times the instruments, and ``gram`` the instruments times themselves. These are the weights
    of least variance, as in two-stage least squares. A term that the instruments hardly reach is left to its ``ridge``.
    """
    first_stage = np.linalg.solve(gram + np.diag(1e-8 * np.diag(gram) + 1e-3 * ridge), cross.T)
    return np.linalg.solve(cross @ first_stage + np.diag(ridge), first_stage.T).T
