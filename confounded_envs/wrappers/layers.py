"""What can be learned of a stack of wrappers without disturbing it."""

from __future__ import annotations

import math
from typing import Any, TypeGuard

import gymnasium as gym
import numpy as np

from confounded_envs.support.gym_types import SingleOrVector, Wrapper

#: Wrappers that only watch, by library and name, so that none need be imported. A subclass of one may do more.
WATCHERS = {
    "gymnasium": {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"},
    "stable_baselines3": {"Monitor"},
    "minari": {"DataCollector"},
}
WATCHERS["gymnasium"] |= {"HumanRendering", "AddWhiteNoise", "ObstructView"}
CHECKERS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
#: Wrappers that repeat each action, with the attribute that says how often.
REPEATERS = {"MaxAndSkipObservation": "_skip", "MaxAndSkipEnv": "_skip", "RepeatAction": "num_repeats"}
REPEATERS |= {"AtariPreprocessing": "frame_skip"}
LIMIT_NAMES = ("horizon", "max_episode_steps", "_max_episode_steps")


class Boundary:
    """A wrapper that has settled the limit and the mask of the task inside it, so that nobody need look further."""


def is_watcher(wrapper: object) -> TypeGuard[Wrapper]:
    return type(wrapper).__name__ in WATCHERS.get(type(wrapper).__module__.partition(".")[0], ())


def only_watches(wrapper: SingleOrVector) -> bool:
    kind = type(wrapper)
    base = gym.Wrapper if isinstance(wrapper, gym.Wrapper) else gym.vector.VectorWrapper
    passes_on = isinstance(wrapper, base) and kind.step is base.step and kind.reset is base.reset
    return passes_on or is_watcher(wrapper)


def layers_of(env: SingleOrVector) -> list[SingleOrVector]:
    """From the outermost wrapper to the task."""
    return [env, *layers_of(env.env)] if isinstance(env, (gym.Wrapper, gym.vector.VectorWrapper)) else [env]


def all_layers(env: SingleOrVector) -> list[SingleOrVector]:
    """With those that a built-in environment holds as its ``confounded`` task."""
    layers = layers_of(env)
    held = vars(layers[-1]).get("confounded")
    return layers + layers_of(held) if isinstance(held, gym.Wrapper) else layers


def autoreset_mode(env: gym.vector.VectorEnv) -> gym.vector.AutoresetMode:
    """Gymnasium 1.1 writes it in the metadata of the task's class, where a later vector environment overwrites it."""
    in_metadata = env.metadata.get("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
    return gym.vector.AutoresetMode(getattr(env.unwrapped, "autoreset_mode", in_metadata))


def without_checkers(env: SingleOrVector) -> SingleOrVector:
    """What is inside the wrappers that ``gym.make`` adds to check an environment."""
    return next(layer for layer in layers_of(env) if type(layer) not in CHECKERS)


def _own(layer: SingleOrVector, name: str) -> list[Any]:
    value = vars(layer).get(name, getattr(type(layer), name, None))
    found = [getattr(layer, name, None) if isinstance(value, property) else value]
    if isinstance(layer, gym.vector.AsyncVectorEnv) and all(layer.call("has_wrapper_attr", name)):
        found += layer.get_attr(name)
    return [each for each in found if each is not None]


def _inside(layer: SingleOrVector) -> list[SingleOrVector]:
    if isinstance(layer, (gym.Wrapper, gym.vector.VectorWrapper)):
        return [layer.env]
    return list(layer.envs) if isinstance(layer, gym.vector.SyncVectorEnv) else []


def stated(env: SingleOrVector, name: str) -> list[Any]:
    """The values of an attribute on an environment, on its wrappers and, for a vector one, on its copies."""
    return _own(env, name) + [each for inner in _inside(env) for each in stated(inner, name)]


def masks_by_method(env: SingleOrVector) -> bool:
    """Whether it says what is allowed through ``action_masks()``, as sb3-contrib's masked models expect."""
    if isinstance(env, Boundary):
        return False
    return any(map(callable, _own(env, "action_masks"))) or any(map(masks_by_method, _inside(env)))


def _repeats(layer: SingleOrVector) -> int:
    names = [REPEATERS[base.__name__] for base in type(layer).__mro__ if base.__name__ in REPEATERS]
    return int(getattr(layer, names[0], 1)) if names else 1


def _limits(env: SingleOrVector) -> list[tuple[int, bool]]:
    """Each stated limit, in this layer's steps, and whether it is enforced. A bare attribute may mean anything."""
    enforced = isinstance(env, (gym.wrappers.TimeLimit, Boundary))
    own = [limit for name in LIMIT_NAMES for limit in _own(env, name)]
    found = [(int(limit), enforced) for limit in own if isinstance(limit, (int, np.integer)) and limit > 0]
    for inner in [] if isinstance(env, Boundary) else _inside(env):
        found += [(math.ceil(limit / _repeats(env)), sure) for limit, sure in _limits(inner)]
    return found


def step_limit(env: SingleOrVector, reached: int = 0) -> int | None:
    """The tightest limit on an episode's steps that is stated, and that an episode of ``reached`` steps kept."""
    return min((limit for limit, enforced in _limits(env) if enforced or limit >= reached), default=None)


def enforced_limit(env: SingleOrVector) -> int | None:
    """The tightest limit that a wrapper is known to impose."""
    return min((limit for limit, enforced in _limits(env) if enforced), default=None)


def has_reached_time_limit(env: SingleOrVector) -> bool:
    limits = [layer for layer in layers_of(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    return any((layer._elapsed_steps or 0) >= layer._max_episode_steps for layer in limits)
