"""ConfoundedInvestment-v0."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from confounded_envs.envs.gaussian import GaussianProcess, normal_weights
from confounded_envs.envs.model import Situation, real_box
from confounded_envs.support import Array, check_range
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class Investment(GaussianProcess):
    """Investing costs now and pays later, so a greedy policy loses to the adviser.

    ## Description
    S is capital, standard normal at the start. U is the quality of this step's opportunity, a fresh standard normal.
    Action 1 invests: ``S' = 0.7 S + a (0.5 + U)`` plus normal noise of standard deviation 0.3. W and Z are U plus
    normal noise of standard deviation 0.7. The adviser recommends investing with probability ``expit(skill U)``,
    whatever the capital and however few steps are left.

    ## Spaces
    The observation is S, a ``Box`` of one float64. The action is ``Discrete(2)``.

    ## Rewards and episode end
    ``R = 2 sin(S / 2) + U / 2 - 0.6 a`` plus normal noise of standard deviation 0.3: capital pays until it grows past
    pi, and the U term makes investing look better in the log than it is. An episode ends after ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    - ``horizon`` (6): at most 200.
    - ``skill`` (1): 0 is a random adviser, and a negative skill a misleading one.
    - ``confounding`` (1): multiplies U in the reward and in the move.
    - ``proxy_noise`` (1), ``z_to_reward`` (0) and ``recommendation_to_w`` (0): as in ConfoundedContinuousBandit-v0.
    """

    horizon: int = 6
    skill: float = 1.0
    noise_scale: ClassVar[float] = 0.7
    summary_noise: ClassVar[float] = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("skill", self.skill, -5, 5)

    @property
    def observation_space(self) -> Space:
        return real_box(1)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self.situation(rng, rng.standard_normal((n, 1)))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        reward = self.noisy_reward(rng, now, action, 0.3)
        capital = self.next_summary(now.observation, now.U[:, 0], action)
        capital += rng.normal(0, self.summary_noise, len(action))
        return self.situation(rng, capital[:, None]), reward

    def mean_reward(self, state: Array, u: Array, action: int | Array) -> Array:
        return 2 * np.sin(state[..., 0] / 2) + self.confounding * u / 2 - 0.6 * action

    def summary(self, state: Array) -> Array:
        return state[..., 0]

    def next_summary(self, state: Array, u: Array, action: int | Array) -> Array:
        return 0.7 * state[..., 0] + action * (0.5 + self.confounding * u)

    def advice(self, offset: Array) -> Array:
        one = 1 / (1 + np.exp(-self.skill * offset))
        return np.stack([1 - one, one], axis=-1)

    def state_nodes(self) -> tuple[Array, Array]:
        nodes = 2 * np.sinh(np.linspace(-3.5, 3.5, 1001))
        return nodes[:, None], normal_weights(nodes, 1)
