"""ConfoundedFrozenLake-v0, ConfoundedCliffWalking-v0 and ConfoundedTaxi-v0."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.oracles.published import TransitionTable
from confounded_envs.support import Array, check_flag, check_int
from confounded_envs.support.gym_types import Space
from confounded_envs.wrappers.confound import Confound


@cache
def _best_moves(task: type) -> Array:
    """By value iteration at a discount of 0.99. Ties go to the lowest action."""
    table = TransitionTable.of(task())
    q = np.zeros(table.shape)
    for _ in range(1500):
        q = table.backup(0.99 * q.max(axis=1))
    return q.round(9).argmax(axis=1)


def _best_move(task: type, state: int) -> int:
    return int(_best_moves(task)[state])


def _column_and_row(columns: int, square: int) -> tuple[np.int64, list[int]]:
    return np.int64(square % columns), [square // columns]


def _all_but_destination(state: int) -> tuple[Array, list[int]]:
    return np.array([state // 100, state // 20 % 5, state // 4 % 5]), [state % 4]


def _confounded(
    task: type, split: Callable[[int], tuple[object, list[int]]], space: Space, horizon: int, **options: Any
) -> Confound:
    check_int("horizon", horizon, 1, 10_000)
    expert = partial(_best_move, task)
    return Confound(task(), split, expert, observation_space=space, horizon=horizon, levels=4, **options)


class FrozenLake(ConfoundedTask):
    """Gymnasium's slippery 4 by 4 lake, in which only the adviser sees the row.

    ## Description
    U is the row. The adviser takes the optimal move at a discount of 0.99. The adviser's and the oracle's values are
    exact, and the best super-policy's is not known.

    ## Spaces
    The observation is the column, ``Discrete(4)``. The action is ``Discrete(4)``.

    ## Rewards and episode end
    1 for reaching the goal. The goal, a hole or ``horizon`` steps end the episode.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    - ``horizon`` (100): at most 10,000.
    - ``skill`` (0.8): the chance that the advice is the optimal move, else it is uniform.
    - ``proxy_noise`` (0.5): the standard deviation of the noise of W and of Z.
    - ``proxy_accuracy``: if given, W and Z are rows too, and right with this probability.
    """

    def __init__(
        self,
        horizon: int = 100,
        skill: float = 0.8,
        proxy_noise: float = 0.5,
        proxy_accuracy: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        options = {"skill": skill, "proxy_noise": proxy_noise, "proxy_accuracy": proxy_accuracy}
        task = _confounded(FrozenLakeEnv, partial(_column_and_row, 4), gym.spaces.Discrete(4), horizon, **options)
        super().__init__(task, "row", render_mode)


class CliffWalking(ConfoundedTask):
    """Gymnasium's walk along a cliff, in which only the adviser sees the row.

    ## Description
    U is the row. The adviser keeps to the cliff's edge, where a slip is costly.

    ## Spaces
    The observation is the column, ``Discrete(12)``. The action is ``Discrete(4)``.

    ## Rewards and episode end
    -1 a step, and -100 for a fall, which leads back to the start. The goal or ``horizon`` steps end the episode.

    ## Info and arguments
    As in ConfoundedFrozenLake-v0, with a ``horizon`` of 60.
    """

    def __init__(
        self,
        horizon: int = 60,
        skill: float = 0.8,
        proxy_noise: float = 0.5,
        proxy_accuracy: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        options = {"skill": skill, "proxy_noise": proxy_noise, "proxy_accuracy": proxy_accuracy}
        task = _confounded(CliffWalkingEnv, partial(_column_and_row, 12), gym.spaces.Discrete(12), horizon, **options)
        super().__init__(task, "row", render_mode)


class Taxi(ConfoundedTask):
    """Gymnasium's taxi, in which only the adviser knows the destination.

    ## Description
    U is the destination, and lasts for the whole episode.

    ## Spaces
    The observation is the taxi's row and column and the passenger's place, ``MultiDiscrete([5, 5, 5])``. The action is
    ``Discrete(6)``.

    ## Rewards and episode end
    -1 a step, -10 for a pick-up or a drop-off out of place, and 20 for the delivery, which ends the episode.

    ## Info and arguments
    As in ConfoundedFrozenLake-v0, with a ``horizon`` of 50. With ``masked`` (false), ``info`` keeps the task's
    ``action_mask``, and the advice keeps to it.
    """

    def __init__(
        self,
        horizon: int = 50,
        skill: float = 0.8,
        proxy_noise: float = 0.5,
        proxy_accuracy: float | None = None,
        masked: bool = False,
        render_mode: str | None = None,
    ) -> None:
        check_flag("masked", masked)
        options = {"skill": skill, "proxy_noise": proxy_noise, "proxy_accuracy": proxy_accuracy, "use_mask": masked}
        task = _confounded(TaxiEnv, _all_but_destination, gym.spaces.MultiDiscrete([5, 5, 5]), horizon, **options)
        super().__init__(task, "destination", render_mode)
