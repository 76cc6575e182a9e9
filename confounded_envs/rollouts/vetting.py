"""Whether a policy acts on a batch of copies as it would on each episode alone.

A policy for one task may never have met a batch. It may read only the first row, count its calls, or look at the task.
"""

from __future__ import annotations

import types
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.policy import Privileged, follow
from confounded_envs.rollouts.trust import Untrusted
from confounded_envs.support import Array
from confounded_envs.wrappers.copying import Blueprint
from confounded_envs.wrappers.inspection import Draws, SharedVariables, is_from_a_library, reachable

CHANGEABLE = (gym.Env, dict, list, set, deque, np.ndarray)
#: These are a library's classes, but hold a user's code.
HOLDERS = (types.FunctionType, types.MethodType, partial, Privileged)


def vet(policy: Any, task: Blueprint, actions_of: Callable[[Any, bool], list[Array]]) -> Draws:
    """Raises :class:`Untrusted`, or returns the generators that the policy could draw from.

    Only copies of the policy are tried, so it is left as it was.

    Args:
        policy: as a rollout calls it.
        task: of the copies of the task.
        actions_of: plays a few episodes with a policy, together or not, and returns each one's actions.
    """
    if policy is follow or (is_from_a_library(type(policy)) and not isinstance(policy, HOLDERS)):
        return Draws()
    parts = list(reachable(policy, stop_at=gym.Env))
    for part in parts:
        if id(part) in task.copied and (isinstance(part, CHANGEABLE) or not is_from_a_library(type(part))):
            raise Untrusted(f"the policy and the task share a {type(part).__name__}, which each copy would have anew")

    draws = Draws(parts)
    shared = SharedVariables(policy)
    before = shared.digests()
    found = []
    try:
        blueprint = Blueprint(policy, share_large_arrays=True)
        for together in (True, False):
            found.append(actions_of(blueprint.build(), together))
            shared.restore(shared.changed(before))
    except Exception as error:  # If the fault is not the batch's, the policy itself will raise it.
        raise Untrusted(f"a copy of the policy failed on them ({type(error).__name__}: {error})") from error
    finally:
        shared.restore(shared.changed(before))
        draws.undo()
    if not all(map(np.array_equal, *found)):
        raise Untrusted(
            "the policy acts in another way on a batch. If it draws its actions, let it return probabilities"
        )
    return draws
