"""ConfoundedContinuousBandit-v0."""

from dataclasses import dataclass

import numpy as np

from confounded_envs.envs.gaussian import GaussianModel, normal_weights
from confounded_envs.envs.model import Situation, real_box
from confounded_envs.support import Array, check_range
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class ContinuousBandit(GaussianModel):
    """The paper's continuous bandit: linear, with strong proxies.

    ## Description
    S and U are independent standard normals, and the best action is 1 where U > 0. The recommendation is that action
    with probability ``epsilon``, so a large epsilon is a good adviser: the opposite of ConfoundedBandit-v0, as in the
    paper. ``W = S + 3 U`` and ``Z = 3 S + U``, each plus standard normal noise. The bridge is
    ``(a - 0.5) (W - S) / 3``.

    ## Spaces
    The observation is S, a ``Box`` of one float64. The action is ``Discrete(2)``.

    ## Rewards and episode end
    ``R = U (a - 0.5)`` plus normal noise of standard deviation 0.5. An episode is one step.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` (equal to Z) have one column each.

    ## Arguments
    - ``epsilon`` (0.9): the chance that the recommendation is the best action.
    - ``confounding`` (1): multiplies U in the reward.
    - ``proxy_noise`` (1): multiplies the noise of W and of Z.
    - ``z_to_reward`` (0): a violation. Adds ``z_to_reward (a - 0.5) tanh(Z)`` to the reward.
    - ``recommendation_to_w`` (0): a violation. Adds ``recommendation_to_w (recommendation - 0.5)`` to W.

    ## References
    Wang, Shi and Qi, "Blessing from Human-AI Interaction: Super Policy Learning in Confounded Environments", 6.1.
    """

    epsilon: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("epsilon", self.epsilon, 0, 1)

    @property
    def observation_space(self) -> Space:
        return real_box(1)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self.situation(rng, rng.standard_normal((n, 1)))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        return now, self.noisy_reward(rng, now, action, 0.5)

    def mean_reward(self, state: Array, u: Array, action: int | Array) -> Array:
        return self.confounding * u * (action - 0.5)

    def advice(self, offset: Array) -> Array:
        one = np.where(offset > 0, self.epsilon, 1 - self.epsilon)
        return np.stack([1 - one, one], axis=-1)

    def centres(self, state: Array) -> tuple[Array, Array]:
        return np.zeros(state.shape[:-1]), 3 * state[..., 0]

    def read_w(self, state: Array, u: Array) -> Array:
        return state[..., 0] + 3 * u

    def state_nodes(self) -> tuple[Array, Array]:
        nodes = np.linspace(-6, 6, 300)
        return nodes[:, None], normal_weights(nodes, 1)
