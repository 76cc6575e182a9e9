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
from agents.core.rare_actions import check_support
from agents.identification.coefficients import loose_ridge
from agents.identification.proxies.bridge import SharedBridge
from agents.regression.bases import chunks
from agents.regression.sample import sample_of, subsample
from agents.regression.views import SplitTerms
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot


@dataclass(frozen=True)
class Sides:
    """Some rows' terms as functions of W, and their readings at the logged action, which are the instruments."""

    terms: SplitTerms
    instruments: Array

    @classmethod
    def of(cls, bridge: SharedBridge, data: Dataset, index: Array) -> Sides:
        rows = Rows.of(data, index)
        view = bridge.design.view(rows)
        with_w = bridge.design.with_w(view, data.w[index])
        return cls(with_w.split(bridge.q.terms), view.split(bridge.q.terms).at(rows.action))


class BalancingScorer:
    """q is fitted without the held-out rows. g never sees a reward, so it is balanced on all rows, or a subsample.

    ``outcome`` replaces the shared bridge's q by (held-out rows, actions) values of another.
    """

    def __init__(self, bridge: SharedBridge, data: Dataset, held_out: Array, outcome: Array | None = None) -> None:
        self.data, self.held_out, self.allowed = data, np.flatnonzero(held_out), bridge.allowed
        self.balanced = subsample(data, np.random.default_rng(0))
        self.weight = sample_of(data, self.balanced).weight
        sides = Sides.of(bridge, data, self.balanced)
        cross = sides.terms.at(data.action[self.balanced]) @ (sides.instruments * self.weight).T
        acts = sides.terms.factor > 0
        self.acting = sides.terms.where(acts)
        solver = np.linalg.inv(cross + np.diag(loose_ridge(bridge.q, len(self.balanced))))[:, acts]
        values, responses = [], []
        for part in chunks(len(self.held_out)):
            sides = Sides.of(bridge, data, self.held_out[part])
            values.append(bridge.q.shift + bridge.q.scale * sides.terms.values(bridge.q.coefficients))
            responses.append((sides.instruments.T @ solver).astype(np.float32))
        self.q = np.vstack(values) if outcome is None else outcome
        self.responses = np.vstack(responses)  # Of each row's g, to the imbalance of each term.

    def values(self) -> Array:
        return self.q

    def scores(self, chances: Array) -> Array:
        data, rows = self.data, self.held_out
        changes = chances - one_hot(data.action, data.n_actions)
        check_support(data, np.maximum(changes, 0), self.allowed, len(chances))
        g = self.responses @ self.acting.total(changes[self.balanced] * self.weight[:, None])
        residuals = data.reward[rows] - self.q[np.arange(len(rows)), data.action[rows]]
        return data.reward[rows] + (changes[rows] * self.q).sum(axis=1) + g * residuals
