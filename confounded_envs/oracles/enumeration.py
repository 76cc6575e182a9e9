"""Optima of a finite bandit, by summing over its outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.oracles.solver import Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array


@dataclass(frozen=True)
class _Lookup:
    """The action for each (S, U, Z, recommendation)."""

    actions: Array

    def __call__(self, history: History, hidden: Array | None = None) -> Array:
        u = 0 if hidden is None else hidden[:, 0].astype(int)
        return self.actions[
            history.observation[:, 0].astype(int), u, history.z[:, 0].astype(int), history.recommendation
        ]


@dataclass(frozen=True)
class EnumerationSolver:
    """``joint`` is P(S, U, Z, recommendation) and ``reward`` is E[R | S, U, Z, action]."""

    joint: Array
    reward: Array

    def behavior(self) -> float:
        return float((self.joint * self.reward).sum())

    def oracle(self) -> Solution:
        value, rule = self._best(unseen=(3,))
        return Solution(value, Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        return Solution(*self._best(unseen=(1,) + (2,) * (not use_z) + (3,) * (not use_recommendation)))

    def _best(self, unseen: tuple[int, ...]) -> tuple[float, _Lookup]:
        gain = np.einsum("suzc,suza->suzca", self.joint, self.reward).sum(axis=unseen, keepdims=True)
        best = np.broadcast_to(gain.argmax(axis=-1), self.joint.shape)
        return float(gain.max(axis=-1).sum()), _Lookup(best)
