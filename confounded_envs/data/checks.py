"""Checks of the arrays that a Dataset is made from. Each returns a read-only copy."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.data.images import fields_of, holds_images
from confounded_envs.support import Array

MAX_MAGNITUDE = 1e150


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def real_array(name: str, value: ArrayLike | None, rows: int | None, ndim: int = 2) -> Array:
    try:
        array = np.empty((rows or 0, 0)) if value is None and ndim == 2 else np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers; Dataset.from_table reads text") from error
    if ndim == 2 and array.ndim == 1:
        array = array[:, None]
    if array.ndim != ndim or rows not in (None, len(array)):
        raise ValueError(f"{name} has shape {array.shape}, but must be ({rows or 'n'},{' columns' * (ndim - 1)})")
    if not -MAX_MAGNITUDE <= array.min(initial=0) <= array.max(initial=0) <= MAX_MAGNITUDE:
        bad = np.argwhere(~(np.abs(array) <= MAX_MAGNITUDE))[0]
        raise ValueError(f"{name} is {array[tuple(bad)]} in row {bad[0]}: it must be finite, and within 1e150")
    return _frozen(array)


def observation_array(name: str, value: ArrayLike | None, rows: int) -> Array:
    """Images stay as they are. They are large, so those that nobody can change are not copied."""
    if not (isinstance(value, np.ndarray) and holds_images(value)):
        return real_array(name, value, rows)
    if len(value) != rows or (value.dtype.names and value.ndim > 1):
        raise ValueError(f"{name} has shape {value.shape}, but must have {rows} rows")
    for part in fields_of(value):
        if part.dtype != np.uint8:
            real_array(name, part.reshape(rows, -1), rows)
    return _frozen(value.copy() if value.flags.writeable or value.base is not None else value)


def whole_array(name: str, value: ArrayLike | None, rows: int | None) -> Array:
    array = real_array(name, value, rows, ndim=1)
    bad = np.flatnonzero((array < 0) | (array != np.floor(array)) | (array > 2**53))
    if len(bad):
        raise ValueError(f"{name} is {array[bad[0]]:g} in row {bad[0]}: it must be a whole number from 0")
    return _frozen(array.astype(np.int64))


def flag_array(name: str, value: ArrayLike, rows: int) -> Array:
    """One value stands for all rows."""
    return _frozen(whole_array(name, np.full(rows, value) if np.ndim(value) == 0 else value, rows).astype(bool))


def mask_array(name: str, value: ArrayLike | None, shape: tuple[int, int]) -> Array | None:
    if value is None:
        return None
    if np.shape(value) != shape:
        raise ValueError(f"{name} has shape {np.shape(value)}, but must be {shape}")
    return _frozen(np.array(value, dtype=bool))


def positive_array(name: str, value: ArrayLike | None, rows: int) -> Array:
    array = real_array(name, value, rows, ndim=1)
    if array.min() <= 0:
        raise ValueError(f"{name} must be positive, and is {array.min():g} in row {array.argmin()}")
    return array


def chance_array(name: str, value: ArrayLike, rows: int) -> Array:
    """NaN, like 0, means not known. One value stands for all rows."""
    filled = np.full(rows, value) if np.ndim(value) == 0 else value
    array = real_array(name, np.nan_to_num(filled, nan=0, posinf=np.inf, neginf=-np.inf), rows, ndim=1)
    if (bad := (array < 0) | (array > 1)).any():
        raise ValueError(f"{name} is {array[bad.argmax()]:g} in row {bad.argmax()}: it must be from 0 to 1")
    return array
