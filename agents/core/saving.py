"""Agents as arrays and JSON.

A file names classes only from those marked ``saveable``, and sets their attributes without calling anything. A user's
scikit-learn regressor is stored by ``foreign.py``. ``tags.py`` has the format's own names.
"""

from __future__ import annotations

import math
import zipfile
from typing import Any, TypeVar

import numpy as np

from agents.core.foreign import dumped, loaded
from agents.core.tags import ATTRIBUTE_TAGS, CLASS_TAGS
from confounded_envs.data.schema import Column, Guard, Schema
from confounded_envs.oracles.planning import BeliefModel, BeliefPlan
from confounded_envs.support import Array, PathLike, read_archive, write_archive

FORMAT_VERSION = 4
Class = TypeVar("Class", bound=type)
SAVED_CLASSES: dict[str, type] = {each.__name__: each for each in (Column, Guard, Schema, BeliefModel, BeliefPlan)}


def _tag_of(cls: type) -> str:
    return CLASS_TAGS.get(cls.__name__, cls.__name__)


def saveable(cls: Class) -> Class:
    """Allow a class in saved files, under its tag."""
    if SAVED_CLASSES.setdefault(_tag_of(cls), cls).__module__ != cls.__module__:
        raise TypeError(f"two saveable classes have the tag {_tag_of(cls)}")
    SAVED_CLASSES[_tag_of(cls)] = cls
    return cls


def is_ours(value: Any) -> bool:
    return SAVED_CLASSES.get(_tag_of(type(value))) is type(value)


def _renamed(state: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in state.items()}


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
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
        tag = _tag_of(type(value))
        return {"class": tag, "state": _encode(_renamed(vars(value), ATTRIBUTE_TAGS.get(tag, {})), arrays)}
    return {"sklearn": _encode(np.frombuffer(dumped(value), dtype=np.uint8), arrays)}


def _decode(saved: Any, arrays: dict[str, Array]) -> Any:
    match saved:
        case list():
            return [_decode(item, arrays) for item in saved]
        case {"float": text}:
            return float(text)
        case {"array": name}:
            return arrays[name]
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case {"dict": items}:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case {"class": tag, "state": state}:
            value: Any = object.__new__(SAVED_CLASSES[tag])
            names = {saved: name for name, saved in ATTRIBUTE_TAGS.get(tag, {}).items()}
            vars(value).update(_renamed(_decode(state, arrays), names))
            return value
        case {"sklearn": array}:
            return loaded(_decode(array, arrays).tobytes())
    return saved


def obstacle_to_saving(value: Any) -> str | None:
    try:
        _encode(value, {})
    except ValueError as error:
        return str(error)
    return None


def write_policy(agent: Any, path: PathLike) -> None:
    arrays: dict[str, Array] = {}
    write_archive(path, "policy", FORMAT_VERSION, _encode(agent, arrays), arrays)


def read_policy(path: PathLike) -> Any:
    content, arrays = read_archive(path, "policy", FORMAT_VERSION)
    try:
        return _decode(content, arrays)
    except (KeyError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or names something unknown: {error}") from error
