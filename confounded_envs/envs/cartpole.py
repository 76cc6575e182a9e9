"""ConfoundedCartPole-v0: the example of :class:`confounded_envs.Confound`."""

from __future__ import annotations

import numpy as np
from gymnasium.envs.classic_control import CartPoleEnv

from confounded_envs.envs.model import real_box
from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.support import Array, check_int, check_range
from confounded_envs.support.gym_types import Info, StepResult, Wrapper
from confounded_envs.wrappers.confound import Confound


class Windy(Wrapper):
    """CartPole whose fifth coordinate is a gust that is about to hit the pole."""

    def __init__(self, strength: float) -> None:
        self.cart = CartPoleEnv()
        super().__init__(self.cart)
        self.strength = strength
        self.observation_space = real_box(5)

    def _with_gust(self) -> Array:
        self.gust = self.np_random.standard_normal()
        return np.append(np.asarray(self.cart.state), self.gust)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        self.cart.reset(seed=seed)
        return self._with_gust(), {}

    def step(self, action: int) -> StepResult:
        self.cart.state = np.add(np.asarray(self.cart.state), [0, 0, 0, self.strength * self.gust])
        _, reward, terminated, truncated, info = self.cart.step(action)
        return self._with_gust(), reward, terminated, truncated, info

    def expert(self, state: Array) -> int:
        """Push the cart under the pole, allowing for the gust."""
        position, speed, angle, spin, gust = state
        return int(0.1 * position + 0.3 * speed + 5 * angle + spin + self.strength * gust > 0)


class CartPole(ConfoundedTask):
    """CartPole with a hidden wind, and an adviser who feels it.

    ## Description
    Before each step of Gymnasium's CartPole, a standard normal gust U adds ``0.3 U`` to the pole's angular velocity.
    The adviser is a linear controller that sees the gust. W and Z are U plus normal noise. There is no exact oracle,
    so scores name the adviser as their reference.

    ## Spaces
    The observation is CartPole's four coordinates, as float64. The action is ``Discrete(2)``.

    ## Rewards and episode end
    1 a step, until the pole falls, the cart leaves the track or ``horizon`` steps have passed.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    - ``horizon`` (50): at most 10,000.
    - ``confounding`` (1): multiplies the gust.
    - ``skill`` (0.8): the chance that the adviser follows the controller, else it picks at random.
    - ``proxy_noise`` (0.5): the standard deviation of the noise of W and of Z.
    """

    def __init__(
        self,
        horizon: int = 50,
        confounding: float = 1.0,
        skill: float = 0.8,
        proxy_noise: float = 0.5,
        render_mode: str | None = None,
    ) -> None:
        check_int("horizon", horizon, 1, 10_000)
        check_range("confounding", confounding, 0, 4)
        windy = Windy(0.3 * confounding)
        task = Confound(windy, [4], windy.expert, proxy_noise=proxy_noise, skill=skill, horizon=horizon)
        super().__init__(task, "wind", render_mode, memoryless=True)
        self.most_possible = float(horizon)
