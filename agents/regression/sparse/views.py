"""Some rows' factors, and terms that can be read at any action. See "The regression" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.core.inputs import action_codes
from agents.regression.sparse.column_basis import Factors, Kind, constant
from agents.regression.sparse.search import design, lines_of, products, tidy_terms
from confounded_envs.support import Array

FEW_SLOPES = 8  # More gain from being shrunk together.


@dataclass(frozen=True)
class View:
    """The factors of some rows. The signals come last in ``shared``, and an action's factors follow them.

    ``preferences`` is (factors, actions, rows): how far the expert favours each action. One coefficient on such a
    factor pools every state and action, so the expert acts as a prior whose weight the rewards decide.
    """

    shared: Factors
    preferences: Array

    @classmethod
    def plain(cls, shared: Factors, n_actions: int) -> View:
        """With no preferences."""
        return cls(shared, np.empty((0, n_actions, shared.values.shape[1])))

    @property
    def signals(self) -> Array:
        return np.flatnonzero(np.isin(self.shared.kind, [Kind.SIGNAL, Kind.FINE_SIGNAL]))

    def action_factors(self, actions: Array) -> Array:
        codes = action_codes(actions, self.preferences.shape[1])
        return np.vstack([codes, self.preferences[:, actions, np.arange(len(actions))]])

    def factors(self, actions: Array) -> Factors:
        return self.shared.join(Factors.alternatives(self.action_factors(actions), Kind.ACTION))

    def __getitem__(self, rows: Array | slice) -> View:
        return View(self.shared.at(rows), self.preferences[:, :, rows])

    def with_w(self, features: Array) -> View:
        """With the functions of W themselves in place of their predictions."""
        values = np.vstack([self.shared.values[: -len(features)], features])
        return View(replace(self.shared, values=values), self.preferences)

    def split(self, terms: Array) -> SplitTerms:
        acts = terms[:, 0] >= len(self.shared)
        rest = terms.copy()
        rest[acts] = tidy_terms(terms[acts, 1:])
        factor = np.where(acts, terms[:, 0] - len(self.shared) + 1, 0)
        actions_only = View(constant(self.preferences.shape[2]), self.preferences)
        return SplitTerms(actions_only, factor, design(rest, self.shared.values))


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
        return self._times_rest(self._multipliers(actions))

    def particular(self, action: int) -> tuple[Array, Array]:
        """The places of the terms that set this action apart, and their values less what they give every other.

        They are few, so that the time to compare all the actions is linear in their number.
        """
        preferences = self.view.preferences
        codes = action_codes(np.arange(preferences.shape[1]), preferences.shape[1])
        raised = codes[:, action] - codes.min(axis=1)
        multipliers = np.vstack([np.outer([0, *raised], np.ones(self.rest.shape[1])), preferences[:, action]])
        places = np.flatnonzero(np.append([0, *raised], np.ones(len(preferences)))[self.factor])
        return places, multipliers[self.factor[places]] * self.rest[places]

    def where(self, terms: Array) -> SplitTerms:
        return SplitTerms(self.view, self.factor[terms], self.rest[terms])

    def under(self, chances: Array) -> Array:
        """(terms, rows): the mean over actions, under (rows, actions) probabilities."""
        return self._times_rest(self._mixed(chances))

    def _times_rest(self, multipliers: Array) -> Array:
        terms = multipliers[self.factor]
        terms *= self.rest
        return terms

    def _mixed(self, weights: Array) -> Array:
        preferences = self.view.preferences
        codes = action_codes(np.arange(preferences.shape[1]), preferences.shape[1])
        return np.vstack([weights.sum(axis=1), codes @ weights.T, np.einsum("fan,na->fn", preferences, weights)])

    def values(self, coefficients: Array) -> Array:
        """(rows, actions)."""
        preferences = self.view.preferences
        codes = action_codes(np.arange(preferences.shape[1]), preferences.shape[1])
        sums = ((self.factor == np.arange(1 + len(codes) + len(preferences))[:, None]) * coefficients) @ self.rest
        shared, by_code, by_preference = np.split(sums, [1, 1 + len(codes)])
        return (shared + codes.T @ by_code + np.einsum("fan,fn->an", preferences, by_preference)).T

    def total(self, weights: Array) -> Array:
        """Each term's sum over rows and actions, under (rows, actions) weights."""
        return (self.rest @ self._mixed(weights).T)[np.arange(len(self.factor)), self.factor]


class Pool(NamedTuple):
    """The terms that a search starts from. See :class:`TermSearch`."""

    free: Array
    penalised: Array
    base_terms: Array


def starting_pool(view: View, strong: int = 0, free_preferences: bool = False, free_slopes: bool = False) -> Pool:
    """The first ``strong`` signals are sure to matter and, with ``free_slopes``, to change each action's effect.

    The advice follows the sign of a signal, so on few rows its square can otherwise pass for that change.
    """
    shared = view.shared
    signals = view.signals
    n_actions = view.preferences.shape[1]
    shown = signals[:strong]
    lines = lines_of(shared)
    codes = len(shared) + np.arange(1 if n_actions == 2 else n_actions)
    preferences = codes[-1] + 1 + np.arange(len(view.preferences))
    main = [*preferences, *signals, *np.flatnonzero(shared.kind == Kind.EXPERT), *lines]
    free = products([*codes, *shown, *(preferences if free_preferences else ())])
    slopes = products(codes, shown)
    return Pool(
        free=np.vstack([free, slopes]) if free_slopes and len(slopes) <= FEW_SLOPES else free,
        penalised=np.vstack([slopes, products(main), products(codes, [*signals, *lines])]),
        base_terms=products([0, *preferences, *codes[:8]], [0, *signals[: len(shown) + 3][:6]]),
    )


def centred_logs(chances: Array) -> Array:
    return np.log(chances) - np.log(chances).mean(axis=0)
