"""ConfoundedDosing-v0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from confounded_envs.envs.model import Assumptions, Model, Situation, real_box
from confounded_envs.support import Array, check_int, check_range, draw, softmax
from confounded_envs.support.gym_types import Space

DOSES = np.arange(-2.0, 3.0)
LEVEL_NOISE = 0.3


@dataclass(frozen=True)
class Dosing(Model):
    """A long course of doses from a good expert, who is biased and sometimes slips. U may persist.

    ## Description
    The observation is a level x to keep near 0, a sensitivity c, and two idle columns. All but x are fresh standard
    normals at each step. The hidden need is a standard normal with ``U' = persistence U + noise``. W and Z are U plus
    normal noise. Action a gives the dose ``d = a - 2``, and ``x' = 0.8 x + 0.4 (U - d)`` plus normal noise of standard
    deviation 0.3.

    The expert aims at the dose ``U + 0.7 x + (1 - bias) c / 2 + 0.6 bias``, and advises one near it, with odds
    ``exp(-4 (d - aim)^2)``. With probability ``slips`` the advice is uniform instead. So copying the expert's usual
    dose removes the slips, but keeps the bias and loses what they saw of U.

    With a persistent U, ``ProximalFQI``'s assumption fails, and the observations are not discrete as
    ``OperatorPlanner`` needs. The best super-policy is then not known, though the oracle's value is.

    ## Spaces
    The observation is a ``Box`` of four float64. The action is ``Discrete(5)``.

    ## Rewards and episode end
    ``R = 1 - 0.15 (d - U - c / 2)^2 - 2 tanh(x / 2)^2 - U / 2`` plus normal noise of standard deviation 0.5.
    An episode ends after ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    - ``horizon`` (25): at most 200.
    - ``bias`` (1): from -2 to 2. At 1 the expert overdoses and ignores c.
    - ``slips`` (0.1): from 0 to 1.
    - ``persistence`` (0): U's correlation from one step to the next, up to 0.95.
    - ``proxy_noise`` (0.8): the standard deviation of the noise of W and of Z, from 0.1.
    """

    horizon: int = 25
    bias: float = 1.0
    slips: float = 0.1
    persistence: float = 0.0
    proxy_noise: float = 0.8
    hidden_names: ClassVar[tuple[str, ...]] = ("need",)
    observation_names: ClassVar[tuple[str, ...]] = ("level", "sensitivity", "idle 1", "idle 2")

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, 200)
        check_range("bias", self.bias, -2, 2)
        check_range("slips", self.slips, 0, 1)
        check_range("persistence", self.persistence, 0, 0.95)
        check_range("proxy_noise", self.proxy_noise, 0.1, 10)

    @property
    def n_actions(self) -> int:
        return len(DOSES)

    @property
    def observation_space(self) -> Space:
        return real_box(4)

    def advice(self, level: Array, sensitivity: Array, u: Array) -> Array:
        """Its chances, with the actions on a new last axis."""
        aim = u + 0.7 * level + (1 - self.bias) * sensitivity / 2 + 0.6 * self.bias
        return self.slips / len(DOSES) + (1 - self.slips) * softmax(-4 * (DOSES - aim[..., None]) ** 2)

    def mean_reward(self, level: Array, sensitivity: Array, u: Array, dose: Array) -> Array:
        return 1 - 0.15 * (dose - u - sensitivity / 2) ** 2 - 2 * np.tanh(level / 2) ** 2 - u / 2

    def next_level(self, level: Array, u: Array, dose: Array) -> Array:
        """Its mean."""
        return 0.8 * level + 0.4 * (u - dose)

    def _situation(self, rng: np.random.Generator, level: Array, u: Array) -> Situation:
        sensitivity, *idle, w_noise, z_noise = rng.standard_normal((5, len(u)))
        advice = draw(self.advice(level, sensitivity, u), rng.random(len(u)))
        w, z = (u + self.proxy_noise * noise for noise in (w_noise, z_noise))
        return Situation(np.column_stack([level, sensitivity, *idle]), u[:, None], w[:, None], z[:, None], advice)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self._situation(rng, *rng.standard_normal((2, n)))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        level = now.observation[:, 0]
        sensitivity = now.observation[:, 1]
        u = now.U[:, 0]
        dose = DOSES[action]
        reward_noise, level_noise, u_noise = rng.standard_normal((3, len(action)))
        next_level = self.next_level(level, u, dose) + LEVEL_NOISE * level_noise
        next_u = self.persistence * u + np.sqrt(1 - self.persistence**2) * u_noise
        return self._situation(rng, next_level, next_u), self.mean_reward(
            level, sensitivity, u, dose
        ) + reward_noise / 2

    @property
    def assumptions(self) -> Assumptions:
        memoryless = self.persistence == 0 or self.horizon == 1
        return Assumptions(memoryless, valid_z=True, valid_w=True, overlap=self.slips > 0)
