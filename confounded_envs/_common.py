"""Argument checks and small helpers that both packages use."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class DataWarning(UserWarning):
    """The data forced a stated fallback, or give a reason to doubt a result."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def check_int(name: str, value: Any, low: int, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {int(high):,}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}")


def check_range(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")


def suggest(word: str, options: Iterable[str]) -> str:
    """The end of an error message: the closest option, or else a list of them."""
    known = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(word.casefold(), known, n=1)
    if close:
        return f"did you mean {known[close[0]]!r}?"
    names = list(known.values())
    return f"choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def check_choice(name: str, value: Any, options: Iterable[str]) -> None:
    options = list(options)
    if value not in options:
        raise ValueError(f"unknown {name} {value!r}; {suggest(str(value), options)}")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module}, from the {extra} extra: run pip install ".[{extra}]" in a clone of confounded-envs'
        ) from error


def draw(probabilities: Array, uniform: Array) -> Array:
    """One index per row of ``probabilities``, from one uniform number per row."""
    return (uniform[:, None] >= np.cumsum(probabilities, axis=-1)[..., :-1]).sum(axis=-1)


def one_hot(index: Array, size: int) -> Array:
    return (np.asarray(index)[..., None] == np.arange(size)).astype(float)


def cell_index(rows: Array) -> Array:
    """Number the distinct rows of a matrix 0, 1, ... in lexicographic order. Faster than ``np.unique(axis=0)``."""
    index, size = np.zeros(len(rows), dtype=np.int64), 1
    for column in rows.T:
        values, codes = np.unique(column, return_inverse=True)
        index, size = index * len(values) + codes, size * len(values)
        if size > 2**31:
            values, index = np.unique(index, return_inverse=True)
            size = len(values)
    return np.unique(index, return_inverse=True)[1]
