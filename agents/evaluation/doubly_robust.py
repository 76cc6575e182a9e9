"""The cross-fitted doubly robust value of one-step policies."""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.bridges.auto import WeightBridge
from agents.bridges.per_action import ActionBridges
from agents.core.folds import details_of
from agents.core.rare_actions import check_support, supported
from agents.identification.proxies import memoryless_problem
from confounded_envs import Dataset
from confounded_envs.support import Array


class DoublyRobust:
    """Scores held-out rows by ``sum_a q(W, a, S) nu(a) + g(Z, A, S) (R - q(W, A, S))``.

    g solves ``E[g(Z, a, S) 1{A = a} - nu(a) | W, S] = 0``: a bridge with the proxies' roles swapped. The mean score is
    the value if either q or g is right. Both are fitted on the rows that ``held_out`` does not mark.
    """

    def __init__(self, data: Dataset, held_out: Array, bridge: Any, seed: int) -> None:
        self.data, self.held_out, self.seed = data, held_out, seed
        self.X, self.instruments = memoryless_problem(data, np.arange(len(data)))
        self.training = rows = np.flatnonzero(~held_out)
        self.allowed = supported(data.action[rows], data.n_actions)
        problem = self.X[rows], data.reward[rows, None], self.instruments[rows], data.action[rows]
        bridges = ActionBridges.fit(bridge, *problem, self.allowed, np.random.default_rng(seed), details_of(data, rows))
        self.q = bridges(self.X[held_out])[:, 0]

    def action_scores(self, action: int, chances: Array) -> Array:
        """Held-out scores for ``E[R(action) chances]``, for each column of ``chances``, which covers all rows."""
        data, rows, q = self.data, self.training, self.q[:, action, None]
        scores = q * chances[self.held_out]
        if self.allowed[action] and chances.any():
            taken = data.action == action
            g = WeightBridge(seed=self.seed).fit(
                self.instruments[rows], chances[rows], self.X[rows], where=taken[rows], **details_of(data, rows)
            )
            residuals = taken[self.held_out, None] * (data.reward[self.held_out, None] - q)
            scores += g.predict(self.instruments[self.held_out]) * residuals
        return scores

    def scores(self, chances: Array) -> Array:
        """Held-out scores for a policy with these (rows, actions) probabilities."""
        check_support(self.data, chances, self.allowed, len(chances))
        return np.hstack([self.action_scores(a, chances[:, a, None]) for a in range(self.data.n_actions)]).sum(axis=1)
