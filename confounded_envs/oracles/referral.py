"""The optima of the two referral environments, by quadrature. The rest of the reward has a mean of 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.envs.referral import Referral
from confounded_envs.oracles.solver import Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array, softmax

GRID = np.linspace(-6, 6, 601)
WEIGHTS = softmax(-0.5 * GRID**2)


@dataclass(frozen=True)
class ReferralSolver:
    model: Referral

    def _earned(self, severity: Array) -> Array:
        """``[row, c, a]``: the chance of the advice c, times the mean effect of a under that advice."""
        grid = np.ix_(severity, GRID[::4])
        weights = WEIGHTS[::4, None] / WEIGHTS[::4].sum()
        return (self.model.advice(*grid) * weights).transpose(0, 2, 1) @ self.model.effects(*grid)

    def behavior(self) -> float:
        return float(WEIGHTS @ np.einsum("ncc->n", self._earned(GRID)))

    def oracle(self) -> Solution:
        def rule(history: History, hidden: Array) -> Array:
            return self.model.effects(history.observation[:, 0], hidden[:, 0]).argmax(axis=1)

        return Solution(
            float(WEIGHTS @ self.model.effects(*np.ix_(GRID, GRID)).max(axis=2) @ WEIGHTS), Privileged(rule)
        )

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        earned = self._earned(GRID)
        earned = earned if use_recommendation else earned.sum(axis=1, keepdims=True)

        def policy(history: History) -> Array:
            nearest = np.rint(np.interp(history.observation[:, 0], GRID, np.arange(len(GRID)))).astype(int)
            return earned.argmax(axis=2)[nearest, history.recommendation if use_recommendation else 0]

        return Solution(float(WEIGHTS @ earned.max(axis=2).sum(axis=1)), policy)
