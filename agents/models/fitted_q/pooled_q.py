"""One q for all steps, for a policy nu.

    E[R + q(W', S', nu) - q(W, S, A) | Z, S, A] = 0

is solved by iterated regression. Rows count in inverse proportion to the chance of their action. Otherwise a good
expert's usual actions would decide the fit, and q would be extrapolated to all the others. Where nothing is
hidden, there is no W and q reads Z.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.models.fitted_q.delays import Credit
from agents.models.fitted_q.steps import Steps
from agents.models.proposal import spread_of
from agents.regression.sample import Sample
from agents.regression.sparse.search import TermSearch, products
from agents.regression.sparse.views import View, starting_pool
from agents.regression.sparse_q import Gains, SparseQ
from confounded_envs import Dataset, History
from confounded_envs.support import Array, draw, one_hot

#: Whether each round of fitted Q iteration looks for new terms. They are sought four times, as for one step. The rounds
#: between only refit, so that the targets catch up with the terms before more are chosen, and before q is returned.
SEEKS_TERMS = (False, True, True, False, True, True, False, False)
TRACE = 0.5  # How far a fit's target trusts the logged future, at each step where the policy agrees with the log.
CHANCE_FLOOR = 0.02  # Added to a chance before it is inverted.


@dataclass(frozen=True)
class Expectation:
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


@saveable
@dataclass(frozen=True)
class Improvement:
    """How far q must favour an action before a policy leaves its start. ``spread`` is a typical gain.

    The margin is that of ``one_step/gain_rule.py``. But q is only an approximation, and its posterior does not know
    that. So v also counts the variance of a fit to as many rows as would take the action if all states were like this.
    That is ``count_variance``, for an action that is always taken.
    """

    q: SparseQ
    count_variance: float
    spread: float

    @classmethod
    def of(cls, q: SparseQ, gains: Gains) -> Improvement:
        rows, actions = gains.mean.shape
        return cls(q, q.noise * q.scale**2 * int(q.clear.sum()) / actions / rows, spread_of(gains.mean))

    def worth(self, gains: Gains, expected: Expectation, start: Array, pessimism: float) -> Array:
        """(rows, actions), over the start, which wins a tie."""
        worth = gains.mean - pessimism * (gains.variance + self.count_variance / expected.chances) / self.spread
        worth[np.arange(len(start)), start] = 1e-9 * self.spread
        return worth


class StepDesign(Protocol):
    """The features of q under one way of identification. They are learned without the rewards."""

    @property
    def uses_history(self) -> bool: ...

    def facing(self, history: History) -> Rows: ...

    def expect(self, rows: Rows, use_recommendation: bool = True) -> Expectation: ...

    def log(self, data: Dataset) -> Log: ...


@dataclass(frozen=True)
class Log:
    """Steps with their factors: as first-stage predictions in ``expected``, and as functions of W in ``with_w``.

    The second is as large as the first and seldom needed, so ``view_of_w`` makes it on demand. ``onward_by_w`` says
    that it gives the next step's value. ``strong`` is as in ``starting_pool``.
    ``trend`` has terms that an interval must allow for, whether or not the fit finds them.
    With a ``credit``, the steps' rewards are those that it has moved.
    """

    steps: Steps
    expected: Expectation
    view_of_w: Callable[[], View]
    onward_by_w: bool
    strong: int = 0
    trend: Array = field(default_factory=lambda: products([0]))
    randomized: bool = False
    credit: Credit | None = None

    @cached_property
    def with_w(self) -> View:
        return self.view_of_w()

    @property
    def onward(self) -> View:
        return self.with_w if self.onward_by_w else self.expected.view

    @cached_property
    def fit_weights(self) -> Array:
        """Each row's weight in the fit."""
        chance = self.expected.chances[np.arange(len(self.steps.t)), self.steps.rows.action]
        weight = self.steps.sample.weight * self.steps.drawn / (chance + CHANCE_FLOOR)
        weight *= np.where(self.steps.cut, 1e-6, self.steps.staying)
        return weight / weight.mean()

    def credit_correction(self, chances: Array) -> Array | float:
        return self.credit.correction(chances) if self.credit else 0.0

    def other_advice(self) -> Rows:
        """The rows, each with one of the recommendations that it did not get, drawn by their chances."""
        rows = self.steps.rows
        chances = self.expected.chances * (1 - one_hot(rows.advice, self.steps.n_actions)) + 1e-300
        advice = draw(chances / chances.sum(axis=1, keepdims=True), np.random.default_rng(0).random(len(rows)))
        return replace(rows, advice=advice, action=advice)

    def ratios(self, chances: Array, otherwise: Array | None) -> Array:
        """The policy's chance of each row's action over the log's. ``otherwise`` is the policy on ``other_advice``.

        Without that, only the advice that a policy leaves is seen, and the balancing makes up the rest.
        """
        taken = np.arange(len(chances)), self.steps.rows.action
        logged = np.maximum(self.expected.chances[taken], CHANCE_FLOOR / 4) / self.steps.drawn
        if self.randomized or otherwise is None:
            return chances[taken] / logged if self.randomized else chances[taken]
        return chances[taken] + otherwise[taken] * (1 - logged) / logged

    def fit_q(self, policy: Array | Callable[[SparseQ], Array], paid: Array | float = 0.0) -> SparseQ:
        """Fitted Q iteration from the logged returns. ``policy`` is (rows, actions) chances, or gives them from q.

        q is net of what the policy will have ``paid`` for its later choices, (rows, actions), but not for this one.
        """
        steps = self.steps
        view = self.expected.view
        y = steps.summed_ahead(steps.reward, np.ones(len(steps.t)))
        shift = float(y.mean())
        by_step = np.bincount(steps.t, y) / np.bincount(steps.t)
        scale = float(max((y - by_step[steps.t]).std(), 0.2 * y.std())) or 1.0
        search = TermSearch(
            view.factors(steps.rows.action), Sample(self.fit_weights), *starting_pool(view, self.strong)
        )
        for turn, grows in enumerate(SEEKS_TERMS):
            if turn:
                q = SparseQ.of(search, shift, scale)
                chances = policy(q) if callable(policy) else policy
                net = replace(steps, reward=steps.reward - steps.following((chances * paid).sum(axis=1)))
                y = net.targets(q.values(self.onward), chances, TRACE * chances[np.arange(len(y)), steps.rows.action])
            if grows:
                search.fitted += np.average((y - shift) / scale - search.fitted, weights=self.fit_weights)
                search.grow((y - shift) / scale)
            search.update((y - shift) / scale)
        return SparseQ.of(search, shift, scale)
