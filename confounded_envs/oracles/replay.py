"""Exact values of a replayed table, in which every action's reward is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.envs.cases import Cases
from confounded_envs.oracles.solver import NoExactValue, Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array


@dataclass(frozen=True)
class ReplaySolver:
    cases: Cases

    def behavior(self) -> float:
        advice = self.cases.rows.recommendation
        return float(self.cases.rewards[np.arange(len(advice)), advice].mean())

    def oracle(self) -> Solution:
        return Solution(float(self.cases.rewards.max(axis=1).mean()), Privileged(_best_action))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        raise NoExactValue("the best policy that does not see the answer is not known for a table")


def _best_action(history: History, rewards: Array) -> Array:
    return rewards.argmax(axis=1)
