"""What a log records of the task that it came from."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Mapping
from numbers import Real
from types import CodeType, FunctionType

import gymnasium as gym
import numpy as np

from confounded_envs.envs.single import ModelEnv
from confounded_envs.envs.vector import ModelVectorEnv
from confounded_envs.support.arguments import signature_of
from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.layers import LIMIT_NAMES, layers_of, only_watches

#: Arguments that leave the task as it is. A log's horizon is compared on its own.
INCIDENTAL = ("env", "render_mode", *LIMIT_NAMES)


def task_of(env: SingleOrVector) -> dict[str, str] | None:
    """As ``Dataset.task``: the classes of the task and of the wrappers that change it, and their arguments."""
    *wrappers, inner = layers_of(env)
    if isinstance(inner, gym.vector.SyncVectorEnv):
        *own, inner = layers_of(inner.envs[0])
        wrappers += own
    parts: list[tuple[object, Mapping[str, object]]]
    if isinstance(inner, (ModelEnv, ModelVectorEnv)):
        parts = [(inner.model, vars(inner.model))]
    elif isinstance(inner, gym.Env):
        parts = [(inner, inner.spec.kwargs if inner.spec else vars(inner))]
    else:
        return None
    changing = [each for each in wrappers if not only_watches(each) and type(each) is not gym.wrappers.TimeLimit]
    parts += [(each, getattr(each, "_saved_kwargs", {})) for each in reversed(changing)]
    task = {"name": " in ".join(type(part).__name__ for part, _ in parts)}
    for part, given in parts:
        for name, parameter in signature_of(type(part)).parameters.items():
            if name not in INCIDENTAL and (value := given.get(name, parameter.default)) is not parameter.empty:
                task[f"{type(part).__name__}'s {name}"] = _spelled(value)
                if isinstance(value, FunctionType):  # Code is compared only with that of the same Python.
                    task[f"the code of {name} in {sys.implementation.cache_tag}"] = _checksum(value.__code__)
    return task


def check_same_task(first: Mapping[str, str] | None, other: Mapping[str, str] | None, whose: str) -> None:
    """What either does not record is not compared."""
    for what, ours in (first or {}).items():
        if (theirs := (other or {}).get(what, ours)) != ours:
            raise ValueError(
                f"{whose} come from different tasks, which differ in {what}: {theirs} and {ours}. To pool them all "
                "the same, use replace(task=None)"
            )


def _spelled(value: object) -> str:
    """The same in every process. An object is known only by its name."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda pair: str(pair[0]))
    if isinstance(value, (list, tuple)):
        text = f"[{', '.join(map(_spelled, value))}]"
        return text if len(text) < 80 else f"a list with the checksum {zlib.crc32(text.encode())}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.15g}"
    if value is None or isinstance(value, (str, bool)):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _checksum(code: CodeType) -> str:
    constants = [each for each in code.co_consts if isinstance(each, (Real, str))]
    return f"{zlib.crc32(code.co_code + repr((code.co_names, constants)).encode()):08x}"
