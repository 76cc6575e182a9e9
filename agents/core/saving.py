"""Agents as arrays and JSON.

A file names classes only from those marked ``saveable``, and sets their attributes without calling anything. A user's
scikit-learn regressor is stored by ``foreign.py``.

A file holds nobody's row. An object that holds some has a method ``as_saved``, which gives what is stored in its place.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone

from agents.core.drawn_files import refuse_replacing_draws
from agents.core.foreign import dumped, loaded
from confounded_envs.data.schema import Column, Guard, Schema
from confounded_envs.oracles.planning import BeliefModel, BeliefPlan
from confounded_envs.support import Array, PathLike, write_archive

FORMAT_VERSION = 5
#: A saved object's attributes.
State: TypeAlias = dict[str, Any]
Class = TypeVar("Class", bound=type)
SAVED_CLASSES: dict[str, type] = {each.__name__: each for each in (Column, Guard, Schema, BeliefModel, BeliefPlan)}


def saveable(cls: Class) -> Class:
    """Allow a class in saved files, under its name."""
    if SAVED_CLASSES.setdefault(cls.__name__, cls).__module__ != cls.__module__:
        raise TypeError(f"two saveable classes have the name {cls.__name__}")
    SAVED_CLASSES[cls.__name__] = cls
    return cls


def is_ours(value: object) -> bool:
    return SAVED_CLASSES.get(type(value).__name__) is type(value)


def built(name: str, state: State) -> object:
    value: object = object.__new__(SAVED_CLASSES[name])
    vars(value).update(state)
    return value


def _state_of(value: object) -> State:
    """An estimator that was given as an argument may have been fitted elsewhere, and only its settings matter."""
    arguments = value.get_params(deep=False) if isinstance(value, BaseEstimator) else {}
    return {name: clone(part, safe=False) if name in arguments else part for name, part in vars(value).items()}


def _encode(value: object, arrays: dict[str, Array]) -> object:
    if hasattr(value, "as_saved"):
        value = value.as_saved()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if is_ours(value):
        return {"class": type(value).__name__, "state": _encode(_state_of(value), arrays)}
    return {"sklearn": _encode(np.frombuffer(dumped(value), dtype=np.uint8), arrays)}


def decoded(saved: object, arrays: dict[str, Array], build: Callable[[str, State], object] = built) -> Any:
    """``build`` makes each object from its class's name and its attributes, the innermost first."""
    match saved:
        case list():
            return [decoded(item, arrays, build) for item in saved]
        case {"float": text}:
            return float(text)
        case {"array": name}:
            return arrays[name]
        case {"tuple": items}:
            return tuple(decoded(items, arrays, build))
        case {"dict": items}:
            return {key: decoded(item, arrays, build) for key, item in items.items()}
        case {"class": name, "state": state}:
            return build(name, decoded(state, arrays, build))
        case {"sklearn": array}:
            return loaded(decoded(array, arrays).tobytes())
    return saved


def obstacle_to_saving(value: object) -> str | None:
    try:
        _encode(value, {})
    except ValueError as error:
        return str(error)
    return None


def write_policy(agent: object, path: PathLike) -> None:
    refuse_replacing_draws(path)
    arrays: dict[str, Array] = {}
    write_archive(path, "policy", FORMAT_VERSION, _encode(agent, arrays), arrays)
