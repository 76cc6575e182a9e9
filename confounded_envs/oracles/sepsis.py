"""The sepsis simulator's oracle and behavior values, by dynamic programming over its states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.envs import sepsis_rules as rules
from confounded_envs.envs.sepsis import Sepsis
from confounded_envs.oracles.solver import NoExactValue, Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array


@dataclass(frozen=True)
class SepsisSolver:
    model: Sepsis

    def behavior(self) -> float:
        value = np.zeros(rules.SHAPE)
        for _ in range(self.model.horizon):
            value = (rules.action_values(value) * self.model.advice).sum(axis=-1)
        return float((self.model.start * value).sum())

    def oracle(self) -> Solution:
        value = np.zeros(rules.SHAPE)
        best: list[Array] = []
        for _ in range(self.model.horizon):
            q = rules.action_values(value)
            value = q.max(axis=-1)
            best.insert(0, q.argmax(axis=-1))

        def rule(history: History, hidden: Array) -> Array:
            return best[history.t][Sepsis.full_state(history.observation, hidden)]

        return Solution(float((self.model.start * value).sum()), Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        raise NoExactValue("the best policy that does not see U is not known for the sepsis simulator")
