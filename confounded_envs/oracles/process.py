"""ConfoundedProcess-v0's optima, by dynamic programming on a grid. They are good to about 0.003 a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from confounded_envs.envs.process import Process
from confounded_envs.oracles.quadrature import normal_on
from confounded_envs.oracles.solver import Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array

LEVEL_POINTS = 81
CONTEXTS = np.linspace(-3.3, 3.3, 12)
DEMANDS = np.linspace(-4, 4, 33)
MEANS = np.linspace(-12, 12, 481)  # Of the next level, before it is cut off.
Z_POINTS = 21


@dataclass(frozen=True)
class ProcessSolver:
    """Arrays run over (level, context, U, action). A *future* is the value to come, at each of ``MEANS``."""

    model: Process

    @property
    def _levels(self) -> Array:
        return np.linspace(self.model.drawn.floor, self.model.drawn.ceiling, LEVEL_POINTS)

    def behavior(self) -> float:
        advice = self.model.drawn.advice(*np.ix_(self._levels, CONTEXTS, DEMANDS))
        return self._backward(lambda q: (q * advice).sum(axis=3) @ normal_on(DEMANDS, 0, 1))[0]

    def oracle(self) -> Solution:
        value, futures = self._backward(lambda q: q.max(axis=3) @ normal_on(DEMANDS, 0, 1))

        def rule(history: History, hidden: Array) -> Array:
            level = self.model.level_of(history.observation)[:, None]
            context = history.observation[:, 1:2]
            return self._payoffs(history.t, futures[history.t], level, context, hidden).argmax(axis=1)

        return Solution(value, Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        model = self.model
        drawn = self.model.drawn
        prior = normal_on(DEMANDS, 0, 1)
        z_points = np.hypot(1, model.proxy_noise) * np.linspace(-3.6, 3.6, Z_POINTS)
        joint = prior[:, None] * (normal_on(z_points, DEMANDS, model.proxy_noise) if use_z else 1)
        advice = drawn.advice(*np.ix_(self._levels, CONTEXTS, DEMANDS)) if use_recommendation else np.ones((1, 1, 1, 1))
        signals = advice.swapaxes(2, 3)[:, :, :, None] * joint.T
        signals = signals.reshape(*advice.shape[:2], -1, len(DEMANDS))
        value, futures = self._backward(lambda q: (signals @ q).max(axis=3).sum(axis=2))

        def policy(history: History) -> Array:
            level = model.level_of(history.observation)[:, None]
            context = history.observation[:, 1:2]
            belief = prior * (normal_on(DEMANDS, history.z[:, 0], model.proxy_noise) if use_z else np.ones_like(level))
            if use_recommendation:
                belief *= drawn.advice(level, context, DEMANDS)[np.arange(len(level)), :, history.recommendation]
            payoffs = self._payoffs(history.t, futures[history.t], level[:, None], context[:, None], DEMANDS[:, None])
            return np.einsum("nu,nua->na", belief, payoffs).argmax(axis=1)

        return Solution(value, policy)

    def _payoffs(self, t: int, future: Array, level: Array, context: Array, u: Array) -> Array:
        drawn = self.model.drawn
        running = self.model.reward_weights(t)[0] * drawn.running_reward(context, u, drawn.doses)
        return running + np.interp(drawn.next_level(level, u, drawn.doses), MEANS, future)

    def _landing(self, means: Array, sd: float) -> Array:
        """``[mean, level]``: the chance of landing nearest to each level. The floor and the ceiling take the tails."""
        edges = (self._levels[1:] + self._levels[:-1]) / 2
        sd = np.sqrt(sd**2 - (edges[1] - edges[0]) ** 2 / 12)  # Rounding to the grid adds that much variance.
        return np.diff(ndtr((edges - means[:, None]) / sd), prepend=0, append=1)

    def _backward(self, stage: Callable[[Array], Array]) -> tuple[float, list[Array]]:
        """The value, and each step's future. ``stage`` gives the value at each level and context."""
        model = self.model
        levels = self._levels
        landing = self._landing(MEANS, model.drawn.noise)
        value = np.zeros(len(levels))
        futures = list[Array]()
        level, context, u, _ = np.ix_(levels, CONTEXTS, DEMANDS, model.drawn.doses)
        for t in reversed(range(model.horizon)):
            futures.insert(0, landing @ (value + model.reward_weights(t)[1] * model.drawn.worth(levels)))
            value = stage(self._payoffs(t, futures[0], level, context, u)) @ normal_on(CONTEXTS, 0, 1)
        return float(self._landing(np.zeros(1), 1.0)[0] @ value), futures
