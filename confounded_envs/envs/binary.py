"""What the two all-binary bandits share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import gymnasium as gym
import numpy as np

from confounded_envs.envs.model import Assumptions, Model, Situation, noisy_reading
from confounded_envs.support import Array, check_range
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class BinaryBandit(Model):
    """S and U are fair coins. The recommendation differs from U with probability ``epsilon``."""

    epsilon: float = 0.9
    proxy_accuracy: float = 0.8
    confounding: float = 1.0
    z_to_reward: float = 0.0
    recommendation_to_w: float = 0.0
    reward_noise: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        for name in ("epsilon", "proxy_accuracy", "recommendation_to_w"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("confounding", self.confounding, 0, 4)
        check_range("z_to_reward", self.z_to_reward, -10, 10)

    @abstractmethod
    def effect(self, s: Array, u: Array) -> Array:
        """The reward of action 1 less that of action 0."""

    @cached_property
    def joint(self) -> Array:
        """P(S, U, Z, recommendation)."""
        reading = noisy_reading(2, self.proxy_accuracy)
        advice = noisy_reading(2, 1 - self.epsilon)
        return np.einsum("s,uz,uc->suzc", np.full(2, 0.25), reading, advice)

    @cached_property
    def mean_reward(self) -> Array:
        """E[R | S, U, Z, action]."""
        s, u, z, action = np.indices((2, 2, 2, 2))
        return (action - 0.5) * (self.effect(s, 0.5 + self.confounding * (u - 0.5)) + self.z_to_reward * (2 * z - 1))

    @property
    def observation_space(self) -> Space:
        return gym.spaces.Discrete(2)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        wrong = 1 - self.proxy_accuracy
        chances = np.array([0.5, 0.5, self.epsilon, wrong, wrong, self.recommendation_to_w])
        s, u, flip_advice, flip_z, flip_w, leak = (rng.random((6, n)) < chances[:, None]).astype(np.int64)
        advice = u ^ flip_advice
        return Situation(s, u[:, None], np.where(leak, advice, u ^ flip_w)[:, None], (u ^ flip_z)[:, None], advice)

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        mean = self.mean_reward[now.observation, now.U[:, 0], now.Z[:, 0], action]
        return now, mean + rng.normal(0, self.reward_noise, len(action))

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions(
            memoryless=True,
            valid_z=self.z_to_reward == 0,
            valid_w=self.recommendation_to_w == 0,
            bridge_exists=self.proxy_accuracy != 0.5 and self.z_to_reward == self.recommendation_to_w == 0,
            overlap=0 < self.epsilon < 1,
        )
