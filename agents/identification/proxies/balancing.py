"""Doubly robust scores from proxies.

A policy nu's score is ``R + sum_a (nu(a) - 1{A = a}) q(W, S, a) + g(Z, S, A) (R - q(W, S, A))``, where the weights
solve

    E[g h(W, S, A)] = E[sum_a (nu(a) - 1{A = a}) h(W, S, a)]

for every function h that q might have wrong. The mean score is the value if either q or g is right, and following the
log scores exactly its reward. Here h runs over all the terms of the shared bridge, those that its prior switched off
included, and g is a combination of their readings. So g undoes the shrinkage of q, which an interval would not show.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.identification.coefficients import balancing_map, loose_ridge
from agents.identification.pooled import CHANCE_FLOOR
from agents.identification.proxies.bridge import SharedBridge
from agents.identification.scores import Choices, Scorer
from agents.regression.bases import chunks
from agents.regression.sample import sample_of, subsample
from agents.regression.views import SplitTerms
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot, softmax

EMPHASIS = 1.0


@dataclass(frozen=True)
class Sides:
    """Some rows' terms as functions of W, and their readings at the logged action, which are the instruments."""

    terms: SplitTerms
    instruments: Array
    emphasis: Array

    @classmethod
    def of(cls, bridge: SharedBridge, data: Dataset, index: Array) -> Sides:
        rows = Rows.of(data, index)
        view = bridge.design.view(rows)
        with_w = bridge.design.with_w(view, data.w[index])
        usual = softmax(view.leanings[0].T * bridge.design.logit_scale)[np.arange(len(rows)), rows.action]
        emphasis = (data.n_actions * (usual + CHANCE_FLOOR)) ** -EMPHASIS
        return cls(with_w.split(bridge.q.terms), view.split(bridge.q.terms).at(rows.action), emphasis)


class BalancingScorer(Scorer):
    """q is fitted without the held-out rows. g never sees a reward, so it is balanced on all rows, or a subsample.

    ``outcome`` replaces the shared bridge's q by (held-out rows, actions) values of another.
    """

    def __init__(self, bridge: SharedBridge, data: Dataset, held_out: Array, outcome: Array | None = None) -> None:
        self.data, self.held_out = data, np.flatnonzero(held_out)
        self.balanced = subsample(data, np.random.default_rng(0))
        self.weight = sample_of(data, self.balanced).weight
        sides = Sides.of(bridge, data, self.balanced)
        weighted = (sides.instruments * self.weight * sides.emphasis).T
        cross, gram = sides.terms.at(data.action[self.balanced]) @ weighted, sides.instruments @ weighted
        acts = sides.terms.factor > 0
        self.acting = sides.terms.where(acts)
        solver = balancing_map(cross, gram, loose_ridge(bridge.q, len(self.balanced)))[:, acts]
        values, responses = [], []
        for part in chunks(len(self.held_out)):
            sides = Sides.of(bridge, data, self.held_out[part])
            values.append(bridge.q.shift + bridge.q.scale * sides.terms.values(bridge.q.coefficients))
            responses.append(((sides.instruments * sides.emphasis).T @ solver).astype(np.float32))
        self.values = np.vstack(values) if outcome is None else outcome
        self.responses = np.vstack(responses)  # Of each row's g, to the imbalance of each term.

    def weights(self, choices: Choices) -> Array:
        """g, on the held-out rows."""
        changes = choices.logged - one_hot(self.data.action, self.data.n_actions)
        return self.responses @ self.acting.total(changes[self.balanced] * self.weight[:, None])

    def scores(self, choices: Choices) -> Array:
        data, rows = self.data, self.held_out
        changes = choices.logged[rows] - one_hot(data.action[rows], data.n_actions)
        residuals = data.reward[rows] - self.values[np.arange(len(rows)), data.action[rows]]
        return data.reward[rows] + (changes * self.values).sum(axis=1) + self.weights(choices) * residuals
