"""ConfoundedMountainCar-v0 and ConfoundedPendulum-v0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control import MountainCarEnv, PendulumEnv

from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.support import Array, check_int
from confounded_envs.support.gym_types import Env
from confounded_envs.wrappers.confound import Confound

TORQUES = np.linspace(-1.6, 1.6, 5, dtype=np.float32)  # The centres of five equal bins.


def _push_along(state: Array) -> int:
    return 2 * int(state[1] > 0)


def _swing_up(state: Array) -> int:
    """Pump energy until near the top, and then balance."""
    cosine, sine, speed = map(float, state)
    missing_energy = 15 * (1 - cosine) - speed**2 / 2
    pump = missing_energy if speed >= 0 else -missing_energy
    torque = -10 * math.atan2(sine, cosine) - 2 * speed if cosine > 0.9 else pump
    return min(max(round(torque / 0.8) + 2, 0), 4)


class _FiveTorques(gym.ActionWrapper[Any, Any, Any]):
    def __init__(self) -> None:
        super().__init__(PendulumEnv())
        self.action_space = gym.spaces.Discrete(len(TORQUES))

    def action(self, action: int) -> Array:
        return TORQUES[[action]]


class MountainCar(ConfoundedTask):
    """Gymnasium's mountain car, in which only the adviser feels the velocity.

    ## Description
    U is the velocity, which the last two observations reveal. The adviser pushes the way that the car is going. No
    optimum is known, so a benchmark measures the attainable gain up to the same adviser without slips.

    ## Spaces
    The observation is the position, a ``Box`` of one float32. The action is ``Discrete(3)``.

    ## Rewards and episode end
    -1 a step, until the flag or ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    - ``horizon`` (200): at most 10,000.
    - ``skill`` (0.8): the chance that the advice is the adviser's intent, else it is uniform.
    - ``proxy_noise`` (0.5): the noise of W and of Z, in standard deviations of U.
    """

    def __init__(
        self, horizon: int = 200, skill: float = 0.8, proxy_noise: float = 0.5, render_mode: str | None = None
    ) -> None:
        task = _confounded(MountainCarEnv(), 1, _push_along, horizon, skill, proxy_noise)
        super().__init__(task, "velocity", render_mode)


class Pendulum(ConfoundedTask):
    """Gymnasium's pendulum with five torques, in which only the adviser feels the angular velocity.

    ## Description
    U is the angular velocity. The adviser pumps energy until near the top, and then balances.

    ## Spaces
    The observation is the angle's cosine and sine, a ``Box`` of two float32. The action is ``Discrete(5)``: torques
    from -1.6 to 1.6.

    ## Rewards and episode end
    Gymnasium's cost of the angle, the speed and the torque. An episode ends after ``horizon`` steps.

    ## Info and arguments
    As in ConfoundedMountainCar-v0.
    """

    def __init__(
        self, horizon: int = 200, skill: float = 0.8, proxy_noise: float = 0.5, render_mode: str | None = None
    ) -> None:
        super().__init__(_confounded(_FiveTorques(), 2, _swing_up, horizon, skill, proxy_noise), "speed", render_mode)


def _confounded(
    task: Env, hidden: int, expert: Callable[[Array], int], horizon: int, skill: float, proxy_noise: float
) -> Confound:
    check_int("horizon", horizon, 1, 10_000)
    return Confound(task, [hidden], expert, proxy_noise=proxy_noise, skill=skill, horizon=horizon, relative_noise=True)
