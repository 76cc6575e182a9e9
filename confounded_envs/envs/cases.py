"""Rows of a table as a one-step task. ``replay.py`` reads them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.envs.model import Model, Situation, real_box
from confounded_envs.envs.single import ModelEnv
from confounded_envs.support import Array
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True, eq=False)
class Cases(Model):
    """Some rows of a table. U is each action's reward.

    ``groups`` has each row's group, or its own number. A batch deals the rows out without replacement, and then
    shuffles them again.
    """

    rows: EpisodeArrays
    rewards: Array
    groups: Array

    @property
    def n_actions(self) -> int:
        return self.rows.n_actions

    @property
    def observation_space(self) -> Space:
        return real_box(self.rows.observation.shape[1], 1e150)

    def deal(self, rng: np.random.Generator, n: int) -> Array:
        count = len(self.rows)
        rounds = [rng.choice(count, min(count, n - start), replace=False) for start in range(0, n, count)]
        return np.concatenate(rounds)

    def situation(self, index: Array) -> Situation:
        rows = self.rows
        return Situation(
            rows.observation[index], self.rewards[index], rows.w[index], rows.z[index], rows.recommendation[index]
        )

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self.situation(self.deal(rng, n))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        return now, now.U[np.arange(len(action)), action]


class SplitCases(ModelEnv):
    """Some cases are for logs, and the others for scores."""

    logged: Cases
    scored: Cases
