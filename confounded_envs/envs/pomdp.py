"""ConfoundedPOMDP-v0."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from confounded_envs.envs.gaussian import GaussianProcess, normal_weights
from confounded_envs.envs.model import Assumptions, Situation, real_box
from confounded_envs.support import Array, check_range
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class POMDP(GaussianProcess):
    """The paper's sequential study: a memoryless U, and states with heavy tails.

    ## Description
    S has two coordinates, standard normal at the start, and m is their mean. At each step b is +1 or -1 with equal
    probability and the recommendation is (b + 1) / 2. (Z, W, U) is normal with means ``m + (0.5, -0.25, -0.5) b``,
    unit variances, cov(Z, W) = 0.25 and cov(Z, U) = cov(W, U) = 0.5. Then ``S' = S + (2 a - 1) U (1, 1)`` plus standard
    normal noise.

    A good policy doubles S at every step, so rollouts leave the logged range and float32 overflows near step 128.
    A greedy policy is nearly optimal: use ConfoundedInvestment-v0 to see whether a learner plans.

    ## Spaces
    The observation is S, a ``Box`` of two float64. The action is ``Discrete(2)``.

    ## Rewards and episode end
    ``R = expit(U (a - 0.5))`` plus noise uniform on [-0.1, 0.1]. An episode ends after ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z, and says nothing about later U.

    ## Arguments
    - ``horizon`` (10): at most 200.
    - ``skill`` (-0.5): the coefficient of b in the mean of U. The paper's adviser leans the wrong way.
    - ``confounding`` (1): multiplies U in the reward and in the move.
    - ``proxy_noise`` (1), ``z_to_reward`` (0) and ``recommendation_to_w`` (0): as in ConfoundedContinuousBandit-v0.

    ## References
    Wang, Shi and Qi, "Blessing from Human-AI Interaction: Super Policy Learning in Confounded Environments", 6.2,
    which takes the process from Miao, Qi and Zhang (2022).
    """

    horizon: int = 10
    skill: float = -0.5
    noise_scale: ClassVar[float] = 0.75**0.5
    summary_noise: ClassVar[float] = 0.5**0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("skill", self.skill, -2, 2)

    @property
    def observation_space(self) -> Space:
        return real_box(2, bound=1e3 * (2 + self.confounding) ** self.horizon)

    @cached_property
    def _mixing(self) -> Array:
        """(U, W, Z) as a linear map of (S_1, S_2, three standard normals, b): one product keeps a step fast."""
        sd = self.proxy_sd
        skill = self.skill
        return np.array(
            [
                [0.5, 0.5, 1.0, 0.0, 0.0, skill],
                [0.5, 0.5, 0.5, sd, 0.0, 0.5 * skill + 0.5 * self.recommendation_to_w],
                [0.5, 0.5, 0.5, 0.0, sd, 0.5 * skill + 0.75],
            ]
        )

    def _decide(self, draws: Array) -> Situation:
        """The situation from the rows (S_1, S_2, four standard normals). The last row's sign becomes b."""
        advice = draws[5] > 0
        np.copysign(1.0, draws[5], out=draws[5])
        mixed = self._mixing.dot(draws)[:, :, None]
        return Situation(draws[:2].T, mixed[0], mixed[1], mixed[2], advice.astype(np.int64))

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self._decide(rng.standard_normal((6, n)))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        push = now.U[:, 0] * self._pushes[action]
        draws = rng.standard_normal((6, len(action)))
        draws[:2] += now.observation.T + push
        reward = _half_expit_rise(push) + rng.uniform(0.4, 0.6, len(action))
        if self.z_to_reward:
            reward += self.z_reward(now.Z[:, 0], action)
        return self._decide(draws), reward

    @cached_property
    def _pushes(self) -> Array:
        return self.confounding * np.array([-1.0, 1.0])

    def mean_reward(self, state: Array, u: Array, action: int | Array) -> Array:
        return 0.5 + _half_expit_rise(u * self._pushes[action])

    def summary(self, state: Array) -> Array:
        return state.mean(axis=-1)

    def next_summary(self, state: Array, u: Array, action: int | Array) -> Array:
        return self.summary(state) + u * self._pushes[action]

    def offset_density(self, offset: Array) -> Array:
        return np.exp(-0.5 * (offset - self.skill) ** 2) + np.exp(-0.5 * (offset + self.skill) ** 2)

    def advice(self, offset: Array) -> Array:
        one = 1 / (1 + np.exp(-2 * self.skill * offset))
        return np.stack([1 - one, one], axis=-1)

    def centres(self, state: Array) -> tuple[Array, Array]:
        return self.summary(state), self.summary(state)

    def z_signal(self, offset: Array, recommendation: int | Array) -> Array:
        return 0.5 * offset + 0.75 * (2 * recommendation - 1)

    def state_nodes(self) -> tuple[Array, Array]:
        nodes = np.sinh(np.linspace(-9, 9, 901))
        return np.column_stack([nodes, nodes]), normal_weights(nodes, 0.5**0.5)

    @property
    def assumptions(self) -> Assumptions:
        # expit has poles off the real line, so no function of a noisy normal reading has exactly that mean.
        exact = self.proxy_noise == 0 or self.confounding == 0
        shared = super().assumptions
        return replace(shared, bridge_exists=shared.bridge_exists and exact)


def _half_expit_rise(x: Array) -> Array:
    """``expit(x / 2) - 1 / 2``, without overflow."""
    return 0.5 * np.tanh(0.25 * x)
