"""What can be read from a Stable-Baselines3 model about its training. Nothing here imports the library."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import gymnasium as gym

from confounded_envs.support import warn

#: Vector wrappers that leave observations as they are, and two whose changes are undone here.
KNOWN_WRAPPERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecTransposeImage", "VecNormalize")


def is_sb3(thing: Any) -> bool:
    """Whether it is one of the library's algorithms, or the policy inside one."""
    return not {"BaseAlgorithm", "BasePolicy"}.isdisjoint(sb3_bases(thing))


def sb3_bases(thing: Any) -> tuple[str, ...]:
    """The names of the library's classes that it is an instance of."""
    kind: Any = type(thing)
    return _sb3_bases(kind)


@lru_cache(maxsize=1024)
def _sb3_bases(kind: type) -> tuple[str, ...]:
    return tuple(base.__name__ for base in kind.__mro__ if str(base.__module__).startswith("stable_baselines3"))


def normaliser_of(model: Any) -> Callable[[Any], Any] | None:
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


def _scales_anything(space: gym.Space[Any]) -> bool:
    """``VecNormalize`` takes only boxes."""
    parts = space.values() if isinstance(space, gym.spaces.Dict) else [space]
    return any(isinstance(part, gym.spaces.Box) for part in parts)


def _check_trained_plainly(model: Any) -> None:
    """An on-policy model keeps a raw observation only if it met ``VecNormalize``. An off-policy one always keeps one.

    Such a model still has the environment that it was trained on if it also has its last observation, which loading
    with an environment clears. Otherwise nothing that is saved shows how it was trained.
    """
    if getattr(model, "_last_original_obs", None) is None:
        return
    remedy = "Load its statistics with VecNormalize.load, and give that to the model: load(path, env=...) or set_env"
    if not hasattr(model, "replay_buffer"):
        raise ValueError(
            f"this model was trained under VecNormalize, which is saved apart from it. {remedy}. If only rewards were "
            "normalised, you can also pass a function that calls its predict"
        )
    if getattr(model, "env", None) is None or getattr(model, "_last_obs", None) is None:
        warn(
            f"a saved {type(model).__name__} does not show whether it was trained under VecNormalize, and is used as "
            f"if it was not. If it was, its actions are wrong. {remedy}"
        )
