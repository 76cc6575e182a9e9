"""Some rows' factors, and terms that can be read at any action."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.inputs import action_codes
from agents.regression.atoms import Factors, Kind, constant
from agents.regression.sparse import design, lines_of, products, tidy_terms
from confounded_envs.support import Array

FEW_SLOPES = 8  # More gain from being shrunk together.


@dataclass(frozen=True)
class View:
    """The factors of some rows. The readings come last in ``shared``, and an action's factors follow them.

    ``leanings`` is (factors, actions, rows): how the expert regards each action. One coefficient on such a factor pools
    every state and action, so the expert acts as a prior whose weight the rewards decide.
    """

    shared: Factors
    leanings: Array

    @classmethod
    def plain(cls, shared: Factors, n_actions: int) -> View:
        """With no leanings."""
        return cls(shared, np.empty((0, n_actions, shared.values.shape[1])))

    @property
    def readings(self) -> Array:
        return np.flatnonzero(np.isin(self.shared.kind, [Kind.SIGNAL, Kind.FINE_SIGNAL]))

    def action_factors(self, actions: Array) -> Array:
        codes = action_codes(actions, self.leanings.shape[1])
        return np.vstack([codes, self.leanings[:, actions, np.arange(len(actions))]])

    def factors(self, actions: Array) -> Factors:
        return self.shared.join(Factors.alternatives(self.action_factors(actions), Kind.ACTION))

    def __getitem__(self, rows: Array | slice) -> View:
        return View(self.shared.at(rows), self.leanings[:, :, rows])

    def with_w(self, features: Array) -> View:
        """With the functions of W themselves in place of their readings."""
        values = np.vstack([self.shared.values[: -len(features)], features])
        return View(replace(self.shared, values=values), self.leanings)

    def split(self, terms: Array) -> SplitTerms:
        acts = terms[:, 0] >= len(self.shared)
        rest = terms.copy()
        rest[acts] = tidy_terms(terms[acts, 1:])
        factor = np.where(acts, terms[:, 0] - len(self.shared) + 1, 0)
        return SplitTerms(
            View(constant(self.leanings.shape[2]), self.leanings), factor, design(rest, self.shared.values)
        )


@dataclass(frozen=True)
class SplitTerms:
    """Terms as an action's factor times the rest, so that trying another action is cheap."""

    view: View
    factor: Array  # For each term, 1 + its action factor's place, or 0 if it has none.
    rest: Array

    def _multipliers(self, actions: Array | int) -> Array:
        return self.view.factors(np.broadcast_to(actions, self.rest.shape[1])).values

    def at(self, actions: Array | int) -> Array:
        """(terms, rows)."""
        return self._multipliers(actions)[self.factor] * self.rest

    def where(self, terms: Array) -> SplitTerms:
        return SplitTerms(self.view, self.factor[terms], self.rest[terms])

    def under(self, chances: Array) -> Array:
        """(terms, rows): the mean over actions, under (rows, actions) probabilities."""
        return self._mixed(chances)[self.factor] * self.rest

    def _mixed(self, weights: Array) -> Array:
        return sum((self._multipliers(action) * column for action, column in enumerate(weights.T)), np.zeros(1))

    def values(self, coefficients: Array) -> Array:
        """(rows, actions)."""
        leanings = self.view.leanings
        codes = action_codes(np.arange(leanings.shape[1]), leanings.shape[1])
        sums = ((self.factor == np.arange(1 + len(codes) + len(leanings))[:, None]) * coefficients) @ self.rest
        shared, by_code, by_leaning = np.split(sums, [1, 1 + len(codes)])
        return (shared + codes.T @ by_code + np.einsum("fan,fn->an", leanings, by_leaning)).T

    def total(self, weights: Array) -> Array:
        """Each term's sum over rows and actions, under (rows, actions) weights."""
        return (self.rest @ self._mixed(weights).T)[np.arange(len(self.factor)), self.factor]


@dataclass(frozen=True)
class Pool:
    """The terms that a search starts from. See :class:`TermSearch`."""

    free: Array
    standing: Array
    stems: Array


def starting_pool(view: View, strong: int, free_leanings: bool = False, free_slopes: bool = False) -> Pool:
    """The first ``strong`` readings are sure to matter and, with ``free_slopes``, to change each action's effect.

    The advice follows the sign of a reading, so on few rows its square can otherwise pass for that change.
    """
    shared, readings, n_actions = view.shared, view.readings, view.leanings.shape[1]
    shown, lines = readings[:strong], lines_of(shared)
    codes = len(shared) + np.arange(1 if n_actions == 2 else n_actions)
    leanings = codes[-1] + 1 + np.arange(len(view.leanings))
    main = [*leanings, *readings, *np.flatnonzero(shared.kind == Kind.EXPERT), *lines]
    free, slopes = products([*codes, *shown, *(leanings if free_leanings else ())]), products(codes, shown)
    return Pool(
        free=np.vstack([free, slopes]) if free_slopes and len(slopes) <= FEW_SLOPES else free,
        standing=np.vstack([slopes, products(main), products(codes, [*readings, *lines])]),
        stems=products([0, *leanings, *codes[:8]], [0, *readings[: len(shown) + 3][:6]]),
    )


def centred_logs(chances: Array) -> Array:
    return np.log(chances) - np.log(chances).mean(axis=0)
