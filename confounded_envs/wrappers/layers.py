"""What can be learned of a stack of wrappers without disturbing it."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium as gym
import numpy as np

#: Wrappers that only watch, by library and name, so that none need be imported. A subclass of one may do more.
WATCHERS = {
    "gymnasium": {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"},
    "stable_baselines3": {"Monitor"},
    "minari": {"DataCollector"},
}
WATCHERS["gymnasium"] |= {"HumanRendering", "AddWhiteNoise", "ObstructView"}


def is_watcher(wrapper: Any) -> bool:
    return type(wrapper).__name__ in WATCHERS.get(type(wrapper).__module__.partition(".")[0], ())


def only_watches(wrapper: Any) -> bool:
    kind = type(wrapper)
    base = gym.Wrapper if isinstance(wrapper, gym.Wrapper) else gym.vector.VectorWrapper
    passes_on = isinstance(wrapper, base) and kind.step is base.step and kind.reset is base.reset
    return passes_on or is_watcher(wrapper)


def stated(env: Any, name: str) -> list[Any]:
    """The values of an attribute on an environment, on its wrappers and, for a vector one, on its copies."""
    found = [vars(env).get(name, getattr(type(env), name, None))]
    if isinstance(found[0], property):
        found = [getattr(env, name, None)]
    if isinstance(env, (gym.Wrapper, gym.vector.VectorWrapper)):
        found += stated(env.env, name)
    elif isinstance(env, gym.vector.SyncVectorEnv):
        found += [each for copy in env.envs for each in stated(copy, name)]
    elif isinstance(env, gym.vector.AsyncVectorEnv) and all(env.call("has_wrapper_attr", name)):
        found += env.get_attr(name)
    return [each for each in found if each is not None]


def step_limit(env: Any) -> int | None:
    """The tightest limit on an episode's steps that the environment or a wrapper states."""
    limits = [limit for name in ("horizon", "max_episode_steps", "_max_episode_steps") for limit in stated(env, name)]
    return min((int(limit) for limit in limits if isinstance(limit, (int, np.integer))), default=None)


def twin(env: Any) -> Any:
    """A copy to try things on, without the wrappers that record; or ``None`` if it cannot be copied."""

    def copied(layer: Any, memo: dict[int, Any]) -> Any:
        if isinstance(layer, gym.vector.AsyncVectorEnv):
            memo[id(layer)] = gym.vector.SyncVectorEnv(layer.env_fns)
        elif isinstance(layer, gym.vector.SyncVectorEnv):
            for each in layer.envs:
                copied(each, memo)
        elif isinstance(layer, (gym.Wrapper, gym.vector.VectorWrapper)):
            inner = copied(layer.env, memo)
            if is_watcher(layer):
                memo[id(layer)] = inner
        return copy.deepcopy(layer, memo)

    try:
        return copied(env, {})
    except Exception:  # Locks, sockets and windows each refuse in their own way.
        return None
