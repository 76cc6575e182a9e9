"""Some rows' factors, and terms that can be read at any action. See "The regression" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.core.inputs import action_codes
from agents.regression.sparse.column_basis import Factors, Kind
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
        return _action_factors(self.preferences, actions)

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
        return SplitTerms(self.preferences, factor, design(rest, self.shared.values))


def _action_factors(preferences: Array, actions: Array) -> Array:
    return np.vstack([action_codes(actions, preferences.shape[1]), preferences[:, actions, np.arange(len(actions))]])


@dataclass(frozen=True)
class SplitTerms:
    """Terms as an action's factor times the rest, so that trying another action is cheap."""

    preferences: Array
    factor: Array  # For each term, 1 + its action factor's place, or 0 if it has none.
    rest: Array

    @property
    def codes(self) -> Array:
        """(codes, actions)."""
        return action_codes(np.arange(self.preferences.shape[1]), self.preferences.shape[1])

    def at(self, actions: Array | int) -> Array:
        """(terms, rows)."""
        taken = np.broadcast_to(actions, self.rest.shape[1])
        return self._times_rest(np.vstack([np.ones(len(taken)), _action_factors(self.preferences, taken)]))

    def particular(self, action: int) -> tuple[Array, Array]:
        """The places of the terms that set this action apart, and their values less what they give every other.

        They are few, so that the time to compare all the actions is linear in their number.
        """
        raised = np.append(0, self.codes[:, action] - self.codes.min(axis=1))
        multipliers = np.vstack([np.outer(raised, np.ones(self.rest.shape[1])), self.preferences[:, action]])
        places = np.flatnonzero(np.append(raised, np.ones(len(self.preferences)))[self.factor])
        return places, multipliers[self.factor[places]] * self.rest[places]

    def where(self, terms: Array) -> SplitTerms:
        return SplitTerms(self.preferences, self.factor[terms], self.rest[terms])

    def under(self, chances: Array) -> Array:
        """(terms, rows): the mean over actions, under (rows, actions) probabilities."""
        return self._times_rest(self._mixed(chances))

    def _times_rest(self, multipliers: Array) -> Array:
        terms = multipliers[self.factor]
        terms *= self.rest
        return terms

    def _mixed(self, weights: Array) -> Array:
        preferred = np.einsum("fan,na->fn", self.preferences, weights)
        return np.vstack([weights.sum(axis=1), self.codes @ weights.T, preferred])

    def values(self, coefficients: Array) -> Array:
        """(rows, actions)."""
        codes = self.codes
        sums = ((self.factor == np.arange(1 + len(codes) + len(self.preferences))[:, None]) * coefficients) @ self.rest
        shared, by_code, by_preference = np.split(sums, [1, 1 + len(codes)])
        return (shared + codes.T @ by_code + np.einsum("fan,fn->an", self.preferences, by_preference)).T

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
