"""One q for all steps, and the doubly robust value of a policy nu from it.

    E[R + q(W', S', nu) - q(W, S, A) | Z, S, A] = 0

is solved by iterated regression. Rows count in inverse proportion to the chance of their action. Otherwise a good
expert's usual actions would decide the fit, and q would be extrapolated to all the others.

An episode's score is its total reward, plus the sum over its steps of

    q(W, S, nu) - q(W, S, A) + g (R + q(W', S', nu) - q(W, S, A)).

The weights g start from products of the ratios ``nu(A | S, Z) / P(A | S, Z)``, which fade where they would grow too
noisy. q's own terms cannot show that q is wrong just where a policy exploits it, and these can. g is then corrected
until an error in any term of q leaves the mean score unmoved, which allows for U and for the rest of the shift in the
states. Where nothing is hidden, there is no W and q reads Z.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from agents.core.inputs import Rows
from agents.models.fitted_q.steps import Steps
from agents.regression.sample import Sample
from agents.regression.sparse.search import TermSearch, products
from agents.regression.sparse.views import View, starting_pool
from agents.regression.sparse_q import SparseQ, balancing_map, loose_ridge
from confounded_envs import Dataset, History
from confounded_envs.support import Array, draw, one_hot

#: Whether each round of fitted Q iteration looks for new terms. They are sought four times, as for one step. The rounds
#: between only refit, so that the targets catch up with the terms before more are chosen, and before q is returned.
SEEKS_TERMS = (False, True, True, False, True, True, False, False)
TERM_BLOCKS = 6  # A score works through this many parts of the terms in turn, to hold few copies of them all.
TRACE = 0.5  # How far a fit's target trusts the logged future, at each step where the policy agrees with the log.
LOW_VARIANCE_TRACE = 0.8  # The same, in a low-variance score.
VARIANCE_GROWTH = 10.0  # The most that the products of ratios may grow in variance over an episode.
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
    """

    steps: Steps
    expected: Expectation
    view_of_w: Callable[[], View]
    onward_by_w: bool
    strong: int = 0
    trend: Array = field(default_factory=lambda: products([0]))
    randomized: bool = False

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


class StepScorer:
    """Each episode's score under any policy, from one q.

    An interval wants little bias, and so the products of the ratios. To tell close policies apart, ``low_variance``
    scores do better: they use each ratio alone, and trust the logged future only where the policy agrees with the log.
    They also use the first stage in place of W where they may: a power of W that Z predicts poorly would drown any gain
    in noise.
    """

    def __init__(self, log: Log, q: SparseQ, low_variance: bool = False) -> None:
        self.low_variance = low_variance
        self.log = log
        self.steps = log.steps
        self.q = q
        self.terms = (log.onward if low_variance else log.with_w).split(q.terms)
        signals = log.expected.view.split(q.terms).at(log.steps.rows.action)
        self.instruments = signals * log.fit_weights
        self.gram = self.instruments @ signals.T
        self.values = q.shift + q.scale * self.terms.values(q.coefficients)

    def __call__(self, chances: Array, otherwise: Array | None) -> Array:
        """The policy is (rows, actions) probabilities on the logged rows, and on ``other_advice``."""
        steps = self.steps
        q = self.q
        weight = self.steps.sample.weight
        starts = np.flatnonzero(steps.t == 0)
        ratios = self.log.ratios(chances, otherwise)
        if self.low_variance:
            carry = LOW_VARIANCE_TRACE * chances[np.arange(len(ratios)), steps.rows.action]
        else:
            growth = VARIANCE_GROWTH ** (1 / max(len(ratios) / len(starts) - 1, 1))
            carry = ratios * min(np.sqrt(growth / max(np.mean(ratios**2), 1e-9)), 1)

        delay = steps.discount**steps.t
        inverse_chances = delay * (ratios * steps.staying - 1) * ~steps.cut
        cross = np.empty_like(self.gram)
        imbalance = np.empty(len(self.gram))
        gain = np.zeros(len(ratios))
        for part in np.array_split(np.arange(len(self.gram)), TERM_BLOCKS):
            terms = self.terms.where(part)
            chosen = terms.under(chances)
            logged = terms.at(steps.rows.action)
            moves = steps.summed_ahead((logged - steps.following(chosen)) * ~steps.cut, carry)
            # After a cut, q of the logged action stands for its reward and for all that followed.
            changes = chosen - logged * ~steps.cut
            cross[part] = moves @ self.instruments.T
            imbalance[part] = changes @ (delay * weight) - moves @ (inverse_chances * weight)
            gain += q.scale * q.coefficients[part] @ changes
        solver = balancing_map(cross, self.gram, loose_ridge(q, len(chances), for_interval=not self.low_variance))
        g = inverse_chances + solver @ imbalance @ self.instruments / weight
        residuals = steps.targets(self.values, chances, carry) - self.values[np.arange(len(g)), steps.rows.action]
        return np.add.reduceat(delay * (np.where(steps.cut, q.shift, steps.reward) + gain) + g * residuals, starts)
