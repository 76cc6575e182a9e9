"""One q for all steps, and the doubly robust value of a policy nu from it.

    E[R + q(W', S', nu) - q(W, S, A) | Z, S, A] = 0

is solved by iterated regression. Rows count in inverse proportion to the chance of their action. Otherwise a good
expert's usual actions would decide the fit, and q would be extrapolated to all the others.

An episode's score is its total reward, plus the sum over its steps of

    q(W, S, nu) - q(W, S, A) + g(Z, S, A) (R + q(W', S', nu) - q(W, S, A)).

The weights g make the mean score insensitive to an error in any term of q. They carry both the correction for U and the
shift from the logged states to those that the policy reaches. Where nothing is hidden, there is no W and q reads Z.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from agents.core.inputs import Rows
from agents.identification.coefficients import SparseBridge, balancing_map, loose_ridge
from agents.identification.steps import Steps
from agents.regression.sample import Sample
from agents.regression.sparse import TermSearch
from agents.regression.views import View, starting_pool
from confounded_envs import Dataset, History
from confounded_envs.support import Array, draw

#: What each round of the iteration does: look for new terms (true), or only refit.
SCHEDULE = (False, True, True, False, True, True, False, False)
#: The traces of ``Steps.targets``. A fit wants little noise, and a score little bias.
FIT_TRACE, SCORE_TRACE = 0.5, 0.8
CHANCE_FLOOR = 0.02  # Added to a chance before it is inverted.


@dataclass(frozen=True)
class Regard:
    """Some rows' factors, and what the expert is expected to do in them.

    Attributes:
        intended: the likeliest intent, once the advice is known.
        usual: the likeliest advice, before it is.
        chances: (rows, actions), of each action being taken in the log.
    """

    view: View
    intended: Array
    usual: Array
    chances: Array


class StepDesign(Protocol):
    """The features of q under one way of identification. They are learned without the rewards."""

    def steps(self, data: Dataset) -> Steps: ...

    def facing(self, history: History) -> Rows: ...

    def regard(self, rows: Rows, use_recommendation: bool = True) -> Regard: ...

    def log(self, data: Dataset) -> Log: ...


@dataclass(frozen=True)
class Log:
    """Steps with their factors: as readings in ``regard``, and as functions of W in ``with_w``.

    ``onward`` is the one of the two that gives the next step's value, and ``strong`` is as in ``starting_pool``.
    """

    steps: Steps
    regard: Regard
    with_w: View
    onward: View
    strong: int = 0
    randomized: bool = False

    @cached_property
    def emphasis(self) -> Array:
        """Each row's weight in the fit."""
        chance = self.regard.chances[np.arange(len(self.steps.t)), self.steps.rows.action]
        weight = self.steps.sample.weight / (chance + CHANCE_FLOOR)
        return weight / weight.mean()

    def redrawn(self) -> Rows:
        """The rows, with advice that is independent of the action taken: drawn again, unless the action was."""
        rows = self.steps.rows
        if self.randomized:
            return rows
        advice = draw(self.regard.chances, np.random.default_rng(0).random(len(rows)))
        return replace(rows, advice=advice, action=advice)

    def inverse_chances(self, chances: Array, start: Array) -> Array:
        """Weights for a policy's departures from the actions ``start``, both on the ``redrawn`` rows.

        q's own terms cannot show that q is wrong just where a policy exploits it. The rows that made the same
        departures can.
        """
        taken = np.arange(len(start)), self.steps.rows.action
        return (chances[taken] - (start == taken[1])) / np.maximum(self.regard.chances[taken], CHANCE_FLOOR / 4)

    def fit_q(self, policy: Array | Callable[[SparseBridge], Array]) -> SparseBridge:
        """Fitted Q iteration from the logged returns. ``policy`` is (rows, actions) probabilities, or gives them from
        q."""
        steps, view = self.steps, self.regard.view
        y = steps.summed_ahead(steps.reward, np.ones(len(steps.t)))
        shift, by_step = float(y.mean()), np.bincount(steps.t, y) / np.bincount(steps.t)
        scale = float(max((y - by_step[steps.t]).std(), 0.2 * y.std())) or 1.0
        pool = starting_pool(view, self.strong)
        search = TermSearch(
            view.factors(steps.rows.action), Sample(self.emphasis), pool.free, pool.standing, pool.stems
        )
        for turn, grows in enumerate(SCHEDULE):
            if turn:
                q = SparseBridge.of(search, shift, scale)
                y = steps.targets(q.values(self.onward), policy(q) if callable(policy) else policy, FIT_TRACE)
            if grows:
                search.fitted += np.average((y - shift) / scale - search.fitted, weights=self.emphasis)
                search.grow((y - shift) / scale)
            search.update((y - shift) / scale)
        return SparseBridge.of(search, shift, scale)


class StepScorer:
    """Each episode's score under any policy, from one q."""

    def __init__(self, log: Log, q: SparseBridge) -> None:
        self.steps, self.q = log.steps, q
        self.terms = log.with_w.split(q.terms)
        self.logged = self.terms.at(log.steps.rows.action)
        readings = log.regard.view.split(q.terms).at(log.steps.rows.action)
        self.instruments = readings * log.emphasis
        self.gram = self.instruments @ readings.T
        self.values = q.shift + q.scale * self.terms.values(q.coefficients)

    def __call__(self, chances: Array, inverse_chances: Array | None = None) -> Array:
        """``chances`` is the policy, as (rows, actions) probabilities. The weights start from ``inverse_chances``."""
        steps, q, weight = self.steps, self.q, self.steps.sample.weight
        taken = np.arange(len(chances)), steps.rows.action
        chosen = self.terms.under(chances)
        moves = steps.summed_ahead(self.logged - steps.following(chosen), SCORE_TRACE * chances[taken])
        solver = balancing_map(moves @ self.instruments.T, self.gram, loose_ridge(q, len(chances)))
        changes = chosen - self.logged
        g = np.zeros(len(chances)) if inverse_chances is None else inverse_chances
        g = g + solver @ (changes @ weight - moves @ (g * weight)) @ self.instruments / weight
        residuals = steps.targets(self.values, chances, SCORE_TRACE) - self.values[taken]
        parts = steps.reward + q.scale * q.coefficients @ changes + g * residuals
        return np.add.reduceat(parts, np.flatnonzero(steps.t == 0))
