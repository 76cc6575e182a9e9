"""Small array helpers."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def draw(probabilities: Array, uniform: Array) -> Array:
    """One index per row of ``probabilities``, from one uniform number per row."""
    return (uniform[:, None] >= np.cumsum(probabilities, axis=-1)[..., :-1]).sum(axis=-1)


def one_hot(index: Array, size: int) -> Array:
    return (np.asarray(index)[..., None] == np.arange(size)).astype(float)


def cell_index(rows: Array) -> Array:
    """Number the distinct rows of a matrix 0, 1, ... in lexicographic order. Faster than ``np.unique(axis=0)``."""
    index = np.zeros(len(rows), dtype=np.int64)
    size = 1
    for column in rows.T:
        values, codes = np.unique(column, return_inverse=True)
        index = index * len(values) + codes
        size = size * len(values)
        if size > 2**31:
            values, index = np.unique(index, return_inverse=True)
            size = len(values)
    return np.unique(index, return_inverse=True)[1]


def softmax(logits: Array) -> Array:
    """Along the last axis."""
    odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)
