"""What can be read from a Stable-Baselines3 model about its training. Nothing here imports the library."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Protocol, TypeGuard

import gymnasium as gym
import numpy as np

from confounded_envs.support import Array, warn
from confounded_envs.support.gym_types import Space

#: Vector wrappers that leave observations as they are, and two whose changes are undone here.
KNOWN_WRAPPERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecTransposeImage", "VecNormalize")


class Sb3Model(Protocol):
    """One of the library's algorithms or policies, or anything that is asked as they are."""

    observation_space: Space
    action_space: Space
    predict: Callable[..., tuple[Array, tuple[Array, ...] | None]]


def is_sb3(thing: object) -> TypeGuard[Sb3Model]:
    """Whether it is one of the library's algorithms, or the policy inside one."""
    return not {"BaseAlgorithm", "BasePolicy"}.isdisjoint(sb3_bases(thing))


def sb3_bases(thing: object) -> tuple[str, ...]:
    """The names of the library's classes that it is an instance of."""
    kind: type = type(thing)
    return _sb3_bases(kind)


@lru_cache(maxsize=1024)
def _sb3_bases(kind: type) -> tuple[str, ...]:
    return tuple(base.__name__ for base in kind.__mro__ if str(base.__module__).startswith("stable_baselines3"))


def normaliser_of(model: Sb3Model) -> Callable[[object], object] | None:
    """What ``VecNormalize`` did to the observations in training. Any other change to them is refused."""
    env: Any = getattr(model, "env", None)
    found = None
    transposed = False
    while hasattr(env, "venv"):
        kind = next((base.__name__ for base in type(env).__mro__ if base.__name__ in KNOWN_WRAPPERS), None)
        changes_it_again = found and not transposed and kind in ("VecNormalize", "VecTransposeImage")
        if kind is None or changes_it_again:
            raise ValueError(
                f"this model was trained under {type(env).__name__}, which may change what it sees. Train it under "
                "a Gymnasium wrapper that does the same, or pass a function that prepares its input for predict"
            )
        transposed |= kind == "VecTransposeImage"
        found = env.normalize_obs if kind == "VecNormalize" else found
        env = env.venv
    if found is None and _scales_anything(model.observation_space):
        _check_trained_plainly(model)
    return found


def _scales_anything(space: Space) -> bool:
    """``VecNormalize`` takes only boxes, and gives an image a space of floats."""
    parts = space.values() if isinstance(space, gym.spaces.Dict) else [space]
    return any(isinstance(part, gym.spaces.Box) and not _is_image(part) for part in parts)


def _is_image(box: gym.spaces.Box) -> bool:
    return len(box.shape) == 3 and box.dtype == np.uint8 and not box.low.any() and bool((box.high == 255).all())


def _check_trained_plainly(model: Sb3Model) -> None:
    """An on-policy model keeps a raw observation only if it met ``VecNormalize``. An off-policy one always keeps one.

    So an off-policy model's file does not show how it was trained, and only the environment that it is given does.
    Being given one clears its last observation.
    """
    if getattr(model, "_last_original_obs", None) is None:
        return
    remedy = "Load its statistics with VecNormalize.load, and give that to the model: load(path, env=...) or set_env"
    if not hasattr(model, "replay_buffer"):
        raise ValueError(
            f"this model was trained under VecNormalize, which is saved apart from it. {remedy}. If only rewards were "
            "normalised, you can also pass a function that calls its predict"
        )
    if getattr(model, "env", None) is None:
        raise ValueError(
            f"a saved {type(model).__name__} does not show whether it was trained under VecNormalize. If it was not, "
            f"say so by loading it with its environment: load(path, env=env). If it was: {remedy}"
        )
    if getattr(model, "_last_obs", None) is None:
        warn(
            f"this {type(model).__name__} was given an environment with no VecNormalize, and is used as if it was "
            f"trained so. If it was not, its actions are wrong. {remedy}"
        )
