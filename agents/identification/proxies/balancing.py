"""Doubly robust scores from proxies.

A policy nu's score is ``R + sum_a (nu(a) - 1{A = a}) q(W, S, a) + g(Z, S, A) (R - q(W, S, A))``, where the weights
solve

    E[g h(W, S, A)] = E[sum_a (nu(a) - 1{A = a}) h(W, S, a)]

for every function h that q might have wrong. The mean score is the value if either q or g is right, and following the
log scores exactly its reward. g starts from inverse chances, ``nu(A | S, Z) / P(A | S, Z) - 1``, which balance every
function of the state, and so catch a policy that exploits a wrong q. A combination of the first-stage terms then
balances all of its terms, those that its prior switched off included. That corrects for U, and undoes the shrinkage of
q, which an interval would not show.

See "Proxies" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.chunks import in_parts
from agents.core.inputs import Rows
from agents.identification.proxies.bridge import SharedBridge
from agents.identification.scores import FEW_ACTIONS, Choices, Scorer
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.views import SplitTerms
from agents.regression.sparse_q import balancing_map, loose_ridge
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

LEAST_RELATIVE_CHANCE = 0.3  # Of an even share. Below that, q and the first stage take over from the inverse chances.


@dataclass(frozen=True)
class Sides:
    """Some rows' terms as functions of W, their first stage at the logged action, and the chances of the advice."""

    terms: SplitTerms
    instruments: Array
    chances: Array

    @classmethod
    def of(cls, bridge: SharedBridge, data: Dataset, index: Array) -> Sides:
        rows = Rows.of(data, index)
        view, chances = bridge.design.view_and_chances(rows)
        with_w = bridge.design.with_w(view, data.w[index])
        return cls(with_w.split(bridge.q.terms), view.split(bridge.q.terms).at(rows.action), chances)


class BalancingScorer(Scorer):
    """q is fitted without the held-out rows. g never sees a reward, so it is balanced on all rows, or a subsample.

    ``other_q`` replaces the shared bridge's q by (held-out rows, actions) values of another.
    """

    def __init__(self, bridge: SharedBridge, data: Dataset, held_out: Array, other_q: Array | None = None) -> None:
        self.data = data
        self.held_out = np.flatnonzero(held_out)
        self.balanced = subsample(data, np.random.default_rng(0))
        self.weight = sample_of(data, self.balanced).weight
        self.followed = bool((data.action == data.recommendation).all())
        sides = Sides.of(bridge, data, self.balanced)
        self.terms = sides.terms
        self.balanced_chances = sides.chances
        weighted = (sides.instruments * self.weight).T
        cross = sides.terms.at(data.action[self.balanced]) @ weighted
        ridge = loose_ridge(bridge.q, len(self.balanced), for_interval=True)
        solver = balancing_map(cross, sides.instruments @ weighted, ridge)

        def predicted(index: Array) -> list[Array]:
            sides = Sides.of(bridge, data, index)
            q = bridge.q.shift + bridge.q.scale * sides.terms.values(bridge.q.coefficients)
            return [q, (sides.instruments.T @ solver).astype(np.float32), sides.chances]

        # ``responses`` are of each row's g, to the imbalance of each term.
        q, self.responses, self.chances = in_parts(predicted, self.held_out)
        self.values = q if other_q is None else other_q

    def _inverse_chances(self, choices: Choices, rows: Array, chances: Array) -> Array:
        """The chances are those of the advice, so they serve only where it was always followed."""
        taken = self.data.action[rows]
        if not self.followed:
            return np.zeros(len(rows))
        count = chances.shape[1]
        if count <= FEW_ACTIONS:
            moved = sum(chances[:, c] * (choices.given(c)[rows, taken] - (taken == c)) for c in range(count))
        else:
            own = chances[np.arange(len(rows)), taken]
            kept = choices.logged[rows, taken]
            moved = own * (kept - 1) + self._moved_from_others(choices, rows, chances)
        return moved / np.maximum(chances[np.arange(len(rows)), taken], LEAST_RELATIVE_CHANCE / chances.shape[1])

    def _moved_from_others(self, choices: Choices, rows: Array, chances: Array) -> Array:
        """The chance that other advice is given and turned into the logged action. A few other advices stand for all.

        Every fold asks about the same ones, so a policy is asked only that many times.
        """
        taken = self.data.action
        count = self.data.n_actions
        first = np.random.default_rng(0).integers(count - 1, size=len(taken))
        total = np.zeros(len(rows))
        for turn in range(FEW_ACTIONS):
            other = (taken + 1 + (first + turn * (count - 1) // FEW_ACTIONS) % (count - 1)) % count
            total += chances[np.arange(len(rows)), other[rows]] * choices.at(other)[rows, taken[rows]]
        return total * (count - 1) / FEW_ACTIONS

    def weights(self, choices: Choices) -> Array:
        """g, on the held-out rows."""
        taken = one_hot(self.data.action[self.balanced], self.data.n_actions)
        start = self._inverse_chances(choices, self.balanced, self.balanced_chances)
        wanted = (choices.logged[self.balanced] - taken * (1 + start[:, None])) * self.weight[:, None]
        imbalance = self.terms.total(wanted).astype(np.float32)
        return self._inverse_chances(choices, self.held_out, self.chances) + self.responses @ imbalance

    def scores(self, choices: Choices) -> Array:
        data = self.data
        rows = self.held_out
        changes = choices.logged[rows] - one_hot(data.action[rows], data.n_actions)
        residuals = data.reward[rows] - self.values[np.arange(len(rows)), data.action[rows]]
        return data.reward[rows] + (changes * self.values).sum(axis=1) + self.weights(choices) * residuals
