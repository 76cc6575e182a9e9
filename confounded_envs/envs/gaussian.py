"""What the environments with a normal, memoryless U share: their dials, and the form that quadrature solves."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from confounded_envs.envs.model import Assumptions, Model, Situation
from confounded_envs.support import Array, check_int, check_range, draw

MAX_HORIZON = 200


@dataclass(frozen=True)
class GaussianModel(Model):
    """U is a function of the state plus an offset whose joint law with the recommendation never changes.

    Z is a function of the state, plus a function of that offset and the recommendation, plus normal noise. Methods
    broadcast: a state is (..., d), and ``u`` and ``action`` match its leading axes.
    """

    confounding: float = 1.0
    proxy_noise: float = 1.0
    z_to_reward: float = 0.0
    recommendation_to_w: float = 0.0
    noise_scale: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, MAX_HORIZON)
        check_range("confounding", self.confounding, 0, 4)
        check_range("proxy_noise", self.proxy_noise, 0, 10)
        check_range("z_to_reward", self.z_to_reward, -10, 10)
        check_range("recommendation_to_w", self.recommendation_to_w, -10, 10)

    @abstractmethod
    def mean_reward(self, state: Array, u: Array, action: int | Array) -> Array:
        """The expected reward, before any direct effect of Z."""

    @abstractmethod
    def advice(self, offset: Array) -> Array:
        """P(recommendation | offset), with the actions on a new last axis."""

    @abstractmethod
    def state_nodes(self) -> tuple[Array, Array]:
        """Quadrature nodes (m, d) and the first state's weights. With a horizon they rise along ``summary``."""

    def offset_density(self, offset: Array) -> Array:
        return np.exp(-0.5 * offset**2)

    def centres(self, state: Array) -> tuple[Array, Array]:
        """The parts of U and of Z that the state fixes."""
        return np.zeros(state.shape[:-1]), np.zeros(state.shape[:-1])

    def z_signal(self, offset: Array, recommendation: int | Array) -> Array:
        """The mean of Z less its centre."""
        return offset

    def read_w(self, state: Array, u: Array) -> Array:
        """The mean of W."""
        return u

    @property
    def proxy_sd(self) -> float:
        return self.noise_scale * self.proxy_noise

    def z_reward(self, z: Array, action: int | Array) -> Array:
        """The violation: what Z adds to the reward directly."""
        return self.z_to_reward * (action / (self.n_actions - 1) - 0.5) * np.tanh(z)

    def situation(self, rng: np.random.Generator, state: Array) -> Situation:
        offset, w_noise, z_noise = rng.standard_normal((3, len(state)))
        advice = draw(self.advice(offset), rng.random(len(state)))
        u_centre, z_centre = self.centres(state)
        u = u_centre + offset
        leak = self.recommendation_to_w * (advice / (self.n_actions - 1) - 0.5)
        w = self.read_w(state, u) + self.proxy_sd * w_noise + leak
        z = z_centre + self.z_signal(offset, advice) + self.proxy_sd * z_noise
        return Situation(state, u[:, None], w[:, None], z[:, None], advice)

    def noisy_reward(self, rng: np.random.Generator, now: Situation, action: Array, sd: float) -> Array:
        mean = self.mean_reward(now.observation, now.U[:, 0], action) + self.z_reward(now.Z[:, 0], action)
        return mean + rng.normal(0, sd, len(action))

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions(
            memoryless=True,
            valid_z=self.z_to_reward == 0,
            valid_w=self.recommendation_to_w == 0,
            bridge_exists=self.z_to_reward == self.recommendation_to_w == 0,
            overlap=bool(self.advice(np.linspace(-4, 4, 81)).min() > 0),
        )


@dataclass(frozen=True)
class GaussianProcess(GaussianModel):
    """A :class:`GaussianModel` with a horizon, in which one number sums up the state and moves with normal noise."""

    summary_noise: ClassVar[float]

    @abstractmethod
    def summary(self, state: Array) -> Array: ...

    @abstractmethod
    def next_summary(self, state: Array, u: Array, action: int | Array) -> Array:
        """The mean of the next state's summary."""


def normal_weights(nodes: Array, sd: float) -> Array:
    """Weights that integrate against N(0, sd) on a rising, not necessarily even, grid."""
    weights = np.exp(-0.5 * (nodes / sd) ** 2) * np.gradient(nodes)
    return weights / weights.sum()
