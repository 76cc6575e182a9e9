"""Observations that hold images, which a log keeps as uint8 in their own shape.

A ``Dict`` or ``Tuple`` with an image in it becomes a structured array, with a field for each part.
"""

from __future__ import annotations

import numpy as np
from gymnasium import spaces

from confounded_envs.rollouts.spaces import leaves, parts_of
from confounded_envs.support import Array


def is_image(space: spaces.Space) -> bool:
    """With only two axes it may be a board, unless its values run to 255."""
    if not isinstance(space, spaces.Box) or space.dtype != np.uint8:
        return False
    return len(space.shape) > 2 or (len(space.shape) == 2 and bool((space.high == 255).all()))


def image_type(space: spaces.Space) -> np.dtype | None:
    """That of one observation, or ``None`` if it has no image and so is kept as a row of floats."""
    return _type_of(space) if any(is_image(part) for _, part in leaves(space)) else None


def _type_of(space: spaces.Space) -> np.dtype:
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        return np.dtype([(str(key), _type_of(part)) for key, part in parts_of(space)])
    return np.dtype((np.uint8 if is_image(space) else float, space.shape or ()))


def holds_images(observations: object) -> bool:
    if not isinstance(observations, np.ndarray):
        return False
    return observations.dtype.names is not None or (observations.dtype == np.uint8 and observations.ndim > 2)


def fields_of(observations: Array) -> list[Array]:
    """Views of each part, in the order of their columns."""
    names = observations.dtype.names
    return [observations] if names is None else [each for name in names for each in fields_of(observations[name])]


def columns_in(observations: Array) -> int:
    return sum(int(np.prod(part.shape[1:])) for part in fields_of(observations))


def as_rows(observations: Array) -> Array:
    """(n, columns) floats, as a policy sees them."""
    if not holds_images(observations):
        return observations
    return np.hstack([part.reshape(len(part), columns_in(part)) for part in fields_of(observations)], dtype=float)


def packed(rows: Array, one: np.dtype) -> Array:
    """The inverse of :func:`as_rows`, for observations of this type."""
    observations = np.empty(len(rows), one)
    start = 0
    for part in fields_of(observations):
        values = rows[:, start : (start := start + part[0].size)].reshape(part.shape)
        part[...] = values
        if part.dtype == np.uint8 and not np.array_equal(part, values):
            raise ValueError("the observation space says that an image is uint8, but it has other values")
    return observations
