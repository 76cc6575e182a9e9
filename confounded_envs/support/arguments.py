"""Checks of arguments and of optional dependencies, with messages that name the cause."""

from __future__ import annotations

import difflib
import importlib
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import SupportsInt

if sys.version_info >= (3, 14):
    from annotationlib import Format

    #: Otherwise a signature evaluates its annotations, which may name types that only a type checker imports.
    _UNEVALUATED = {"annotation_format": Format.STRING}
else:
    _UNEVALUATED: dict[str, bool] = {}


def check_int(name: str, value: object, low: int, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {int(high):,}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}")


def check_range(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")


def suggest(word: str, options: Iterable[str]) -> str:
    """The end of an error message: the closest option, or else a list of them."""
    known = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(word.casefold(), known, n=1)
    if close:
        return f"did you mean {known[close[0]]!r}?"
    names = list(known.values())
    return f"choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def check_choice(name: str, value: object, options: Iterable[str]) -> None:
    options = list(options)
    if value not in options:
        raise ValueError(f"unknown {name} {value!r}; {suggest(str(value), options)}")


def signature_of(function: Callable[..., object]) -> inspect.Signature:
    """Use this for a user's function, in place of ``inspect.signature``."""
    return inspect.signature(function, **_UNEVALUATED)  # type: ignore[arg-type]


def parameters_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    try:
        return list(signature_of(function).parameters.values())
    except ValueError:  # Some compiled functions have no signature.
        return []


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module}, from the {extra} extra: run pip install ".[{extra}]" in a clone of confounded-envs'
        ) from error


def counted(number: SupportsInt, noun: str) -> str:
    """Such as "1 row" and "1,200 rows"."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def listing(names: Iterable[object]) -> str:
    """With commas between. A name that holds a comma or a semicolon is quoted."""
    return ", ".join(f'"{name}"' if set(str(name)) & set(",;") else str(name) for name in names)
