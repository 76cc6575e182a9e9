"""ConfoundedBandit-v0."""

from dataclasses import dataclass
from typing import ClassVar

from confounded_envs.envs.binary import BinaryBandit
from confounded_envs.support import Array


@dataclass(frozen=True)
class Bandit(BinaryBandit):
    """The paper's discrete bandit: weak proxies, and an adviser who is usually wrong.

    ## Description
    S and U are independent fair coins, and the best action is U. The recommendation is U with probability
    ``1 - epsilon``, so a large epsilon is a bad adviser. W and Z each equal U with probability ``proxy_accuracy``.

    ## Spaces
    The observation is S, ``Discrete(2)``. The action is ``Discrete(2)``.

    ## Rewards and episode end
    ``R = (U - 0.5) (a - 0.5)`` plus normal noise of standard deviation 0.5. An episode is one step.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` (equal to Z) have one column each.

    ## Arguments
    ``epsilon`` (0.9), ``proxy_accuracy`` (0.6), ``confounding`` (1), ``z_to_reward`` (0) and ``recommendation_to_w``
    (0), with the meanings that they have in ConfoundedToy-v0.

    ## References
    Wang, Shi and Qi, "Blessing from Human-AI Interaction: Super Policy Learning in Confounded Environments", 6.1.
    """

    proxy_accuracy: float = 0.6
    reward_noise: ClassVar[float] = 0.5

    def effect(self, s: Array, u: Array) -> Array:
        return u - 0.5
