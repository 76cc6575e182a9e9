"""ConfoundedDosing-v0's optima, by dynamic programming on a grid. They are good to about 0.001 a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from confounded_envs.envs.dosing import DOSES, LEVEL_NOISE, Dosing
from confounded_envs.oracles.quadrature import normal_on
from confounded_envs.oracles.solver import NoExactValue, Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array

LEVELS = np.linspace(-6, 6, 81)
SENSITIVITIES = np.linspace(-4, 4, 17)
NEEDS = np.linspace(-4.5, 4.5, 61)
Z_POINTS = 31


@dataclass(frozen=True)
class DosingSolver:
    """Arrays run over (level, sensitivity, need, action). A *future* is the value to come by (level, need, action)."""

    model: Dosing

    def behavior(self) -> float:
        return self._backward(lambda q: (q * self._advice).sum(axis=-1))[0]

    def oracle(self) -> Solution:
        value, futures = self._backward(lambda q: q.max(axis=-1))

        def rule(history: History, hidden: Array) -> Array:
            place = np.abs(hidden - NEEDS).argmin(axis=1)
            return self._payoffs(history, futures[history.t])[np.arange(len(place)), place].argmax(axis=1)

        return Solution(value, Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        model = self.model
        if not model.assumptions.memoryless:
            raise NoExactValue("the best policy that does not see U is not known when U persists")
        prior = normal_on(NEEDS, 0, 1)
        spread = np.hypot(1, model.proxy_noise)
        joint = prior[:, None] * normal_on(spread * np.linspace(-4, 4, Z_POINTS), NEEDS, max(model.proxy_noise, 0.2))
        joint = joint if use_z else prior[:, None]
        advice = self._advice if use_recommendation else np.ones((1, 1, 1, 1))

        def stage(q: Array) -> Array:
            earned = np.tensordot(advice[..., None] * q[..., None, :], joint, axes=(2, 0))
            return np.broadcast_to(earned.max(axis=3).sum(axis=(2, 3))[..., None], q.shape[:3])

        value, futures = self._backward(stage)

        def policy(history: History) -> Array:
            level, sensitivity = history.observation.T[:2, :, None]
            belief = prior * (normal_on(NEEDS, history.z[:, 0], model.proxy_noise) if use_z else np.ones_like(level))
            if use_recommendation:
                belief *= model.advice(level, sensitivity, NEEDS)[np.arange(len(level)), :, history.recommendation]
            return np.einsum("nu,nua->na", belief, self._payoffs(history, futures[history.t])).argmax(axis=1)

        return Solution(value, policy)

    @cached_property
    def _advice(self) -> Array:
        return self.model.advice(*np.ix_(LEVELS, SENSITIVITIES, NEEDS))

    def _payoffs(self, history: History, future: Array) -> Array:
        """(episodes, need, action)."""
        level, sensitivity = history.observation.T[:2, :, None, None]
        place = np.interp(level, LEVELS, np.arange(len(LEVELS)) * (1 - 1e-12))
        below = place.astype(int).ravel()
        part = place % 1
        onward = (1 - part) * future[below] + part * future[below + 1]
        return self.model.mean_reward(level, sensitivity, NEEDS[:, None], DOSES) + onward

    def _backward(self, stage: Callable[[Array], Array]) -> tuple[float, list[Array]]:
        """The value, and each step's future."""
        model = self.model
        reward = model.mean_reward(*np.ix_(LEVELS, SENSITIVITIES, NEEDS, DOSES))
        level_moves = normal_on(LEVELS, model.next_level(*np.ix_(LEVELS, NEEDS, DOSES)), LEVEL_NOISE)
        need_moves = normal_on(NEEDS, model.persistence * NEEDS, np.sqrt(1 - model.persistence**2))
        value = np.zeros((len(LEVELS), len(NEEDS)))
        futures: list[Array] = []
        for _ in range(model.horizon):
            futures.insert(0, np.einsum("xuay,yu->xua", level_moves, value @ need_moves.T))
            value = np.einsum("xcu,c->xu", stage(reward + futures[0][:, None]), normal_on(SENSITIVITIES, 0, 1))
        return float(normal_on(LEVELS, 0, 1) @ value @ normal_on(NEEDS, 0, 1)), futures
