"""ConfoundedToy-v0."""

from dataclasses import dataclass

from confounded_envs.envs.binary import BinaryBandit
from confounded_envs.support import Array


@dataclass(frozen=True)
class Toy(BinaryBandit):
    """The paper's illustrative example, with binary proxies added.

    ## Description
    S and U are independent fair coins. The recommendation is U with probability ``1 - epsilon``. W and Z each equal U
    with probability ``proxy_accuracy``. Without Z, the behavior agent is worth ``0.6 - 1.2 epsilon``, the best common
    policy 0.4 and the best super-policy ``|0.7 - epsilon| + |epsilon - 0.3|``.

    ## Spaces
    The observation is S, ``Discrete(2)``. The action is ``Discrete(2)``.

    ## Rewards and episode end
    ``R = 8 (a - 0.5) (S - 0.2) (U - 0.3)``, with no noise. An episode is one step.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` (equal to Z) have one column each.

    ## Arguments
    - ``epsilon`` (0.9): the chance that the recommendation differs from U.
    - ``proxy_accuracy`` (0.8): the chance that W, and that Z, equals U.
    - ``confounding`` (1): the reward reads ``0.5 + confounding (U - 0.5)`` in place of U.
    - ``z_to_reward`` (0): a violation. Adds ``z_to_reward (a - 0.5) (2 Z - 1)`` to the reward.
    - ``recommendation_to_w`` (0): a violation. The chance that W copies the recommendation.

    ## References
    Wang, Shi and Qi, "Blessing from Human-AI Interaction: Super Policy Learning in Confounded Environments", 2.2.
    """

    def effect(self, s: Array, u: Array) -> Array:
        return 8 * (s - 0.2) * (u - 0.3)
