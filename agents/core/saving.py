"""Agents as arrays and JSON.

A file names classes only from those marked ``saveable``, and sets their attributes without calling anything. A user's
scikit-learn regressor is stored by skops, which has the same property. ``tags.py`` has the format's own names.
"""

from __future__ import annotations

import importlib
import math
import zipfile
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from agents.core.tags import ATTRIBUTE_TAGS, CLASS_TAGS
from confounded_envs.data.schema import Column, Schema
from confounded_envs.oracles.planning import BeliefModel, BeliefPlan
from confounded_envs.support import Array, PathLike, read_archive, write_archive

FORMAT_VERSION = 4
#: Plain data holders inside scikit-learn's estimators that skops does not list.
TRUSTED_PREFIXES = (
    "numpy.dtype",
    "scipy.interpolate._bsplines.BSpline",
    "scipy._lib.array_api_compat.numpy._aliases.asarray",  # A BSpline holds this, which only makes an array.
    "scipy._external.array_api_compat.numpy._aliases.asarray",
    "sklearn._loss.",
    "sklearn.ensemble._hist_gradient_boosting.",
    "sklearn.gaussian_process.kernels.",
    "sklearn.metrics._dist_metrics.",
    "sklearn.neighbors._ball_tree.",
    "sklearn.neighbors._kd_tree.",
    "sklearn.neural_network._stochastic_optimizers.",
    "sklearn.tree._tree.Tree",
)


Class = TypeVar("Class", bound=type)
SAVED_CLASSES: dict[str, type] = {each.__name__: each for each in (Column, Schema, BeliefModel, BeliefPlan)}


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
    try:
        content = _skops().dumps(value)
        _trusted_types(content)
    except Exception as error:
        raise ValueError(f"cannot save a {type(value).__name__}, because loading it would run code: {error}") from error
    return {"sklearn": _encode(np.frombuffer(content, dtype=np.uint8), arrays)}


def _trusted_types(content: bytes) -> list[str]:
    names = _skops().get_untrusted_types(data=content)
    if foreign := [name for name in names if not name.startswith(TRUSTED_PREFIXES)]:
        raise ValueError(
            f"only this package's parts and scikit-learn's estimators are stored, not {', '.join(foreign)}"
        )
    return list(names)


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
            content = _decode(array, arrays).tobytes()
            return _skops().loads(content, trusted=_trusted_types(content))
    return saved


def check_saveable(value: Any) -> None:
    _encode(value, {})


def write_policy(agent: Any, path: PathLike) -> None:
    arrays: dict[str, Array] = {}
    write_archive(path, "policy", FORMAT_VERSION, _encode(agent, arrays), arrays)


def read_policy(path: PathLike) -> Any:
    content, arrays = read_archive(path, "policy", FORMAT_VERSION)
    try:
        return _decode(content, arrays)
    except (KeyError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or names something unknown: {error}") from error


def _skops() -> ModuleType:
    """It imports all of scikit-learn, which takes seconds, so only a file that needs it pays."""
    return importlib.import_module("skops.io")
