"""ConfoundedNonlinearBandit-v0."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from confounded_envs.envs.gaussian import GaussianModel
from confounded_envs.envs.model import Situation, real_box
from confounded_envs.support import Array, check_range
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class NonlinearBandit(GaussianModel):
    """Three actions whose effects are nonlinear in U and S, so that a linear learner fails.

    ## Description
    S is uniform on [-1, 1]^3 and U is standard normal. ``W = U + S_2 / 2`` and ``Z = U - S_3 / 2``, each plus normal
    noise of standard deviation s = 0.5. The adviser leans to action 0 for a low U, 1 for a middling U and 2 for a high
    U, with logits ``skill (-2 U, 1, 2 U)``, and three times in ten picks at random.

    A bridge exists because ``E[exp(i k (W - S_2 / 2)) | U] = exp(i k U - k^2 s^2 / 2)``: in the reward, replace each
    sine and cosine of k U by that of ``k (W - S_2 / 2)``, times ``exp(k^2 s^2 / 2)``.

    ## Spaces
    The observation is S, a ``Box`` of three float64. The action is ``Discrete(3)``.

    ## Rewards and episode end
    With normal noise of standard deviation 0.5 added, the actions pay

    | action | mean reward |
    |---|---|
    | 0 | ``2 S_1 sin(U)`` |
    | 1 | ``1.5 cos(1.2 U) - 2 S_2^2`` |
    | 2 | ``2 S_2 S_3 - 2 S_1 sin(U)`` |

    An episode is one step.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` (equal to Z) have one column each.

    ## Arguments
    ``skill`` (1; 0 is a random adviser), and ``confounding`` (1), ``proxy_noise`` (1), ``z_to_reward`` (0) and
    ``recommendation_to_w`` (0) as in ConfoundedContinuousBandit-v0, with the actions scaled to 0, 0.5 and 1.
    """

    skill: float = 1.0
    noise_scale: ClassVar[float] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("skill", self.skill, -4, 4)

    @property
    def n_actions(self) -> int:
        return 3

    @property
    def observation_space(self) -> Space:
        return real_box(3, bound=1)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self.situation(rng, rng.uniform(-1, 1, (n, 3)))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        return now, self.noisy_reward(rng, now, action, 0.5)

    def mean_reward(self, state: Array, u: Array, action: int | Array) -> Array:
        s1, s2, s3 = np.moveaxis(state, -1, 0)
        u = self.confounding * u
        swing = 2 * s1 * np.sin(u)
        return np.choose(action, [swing, 1.5 * np.cos(1.2 * u) - 2 * s2**2, 2 * s2 * s3 - swing])

    def advice(self, offset: Array) -> Array:
        odds = np.exp(self.skill * np.stack([-2 * offset, np.ones_like(offset), 2 * offset], axis=-1))
        return 0.1 + 0.7 * odds / odds.sum(axis=-1, keepdims=True)

    def centres(self, state: Array) -> tuple[Array, Array]:
        return np.zeros(state.shape[:-1]), -0.5 * state[..., 2]

    def read_w(self, state: Array, u: Array) -> Array:
        return u + 0.5 * state[..., 1]

    def state_nodes(self) -> tuple[Array, Array]:
        from scipy.stats import qmc

        nodes = 2 * qmc.Sobol(3, seed=0).random_base2(13) - 1
        return nodes, np.full(len(nodes), 1 / len(nodes))
