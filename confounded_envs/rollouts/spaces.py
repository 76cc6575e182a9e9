"""Observations as rows of numbers. A discrete value stays one column, and a Dict or Tuple is laid end to end."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from confounded_envs.support import Array
from confounded_envs.support.gym_types import Space

MAX_ACTIONS = 1000
_PLAIN = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def count_actions(space: Space) -> int:
    if not isinstance(space, spaces.Discrete) or space.start != 0:
        raise ValueError(f"the action space must be Discrete and start at 0, not {space}")
    return int(space.n)


def check_actions(count: int) -> None:
    if count > MAX_ACTIONS:
        raise ValueError(f"there are {count:,} actions, and a Dataset takes at most {MAX_ACTIONS:,}")


def parts_of(space: Space) -> list[tuple[str | int, Space]]:
    if isinstance(space, spaces.Dict):
        return list(space.items())
    if isinstance(space, spaces.Tuple):
        return list(enumerate(space))
    raise ValueError(f"observations in {space} cannot be laid out as numbers")


def leaves(space: Space, name: str = "observation") -> Iterator[tuple[str, Space]]:
    """Each part that has no parts, with its name."""
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        for key, part in parts_of(space):
            yield from leaves(part, f"{name}[{key!r}]")
    else:
        yield name, space


def not_numbers(name: str, part: Space) -> str:
    """What to say of a part of the observation that has no form as a row of numbers."""
    is_text = part.dtype is not None and part.dtype.kind in "US"
    return f"{name} is {'text' if is_text else 'not a fixed set of numbers'} ({type(part).__name__})"


def check_numbers(space: Space, remedy: str) -> None:
    for name, part in leaves(space):
        if not isinstance(part, _PLAIN):
            raise ValueError(f"{not_numbers(name, part)}, which a log cannot hold. {remedy}")


def width(space: Space) -> int:
    if isinstance(space, _PLAIN):
        return int(np.prod(space.shape or ()))
    return sum(width(part) for _, part in parts_of(space))


def categorical_columns(space: Space) -> list[bool]:
    """For each column, whether it holds the number of a category."""
    if isinstance(space, _PLAIN):
        return [isinstance(space, (spaces.Discrete, spaces.MultiDiscrete))] * width(space)
    return [mark for _, part in parts_of(space) for mark in categorical_columns(part)]


def to_rows(space: Space, value: Any, n: int) -> Array:
    """One observation (n = 1) or a batch of n, as an (n, width) float array."""
    if isinstance(space, _PLAIN):
        return np.array(value, dtype=float).reshape(n, -1)
    return np.hstack([to_rows(part, value[key], n) for key, part in parts_of(space)])


def stacked(space: Space, values: Sequence[Any]) -> Any:
    """Single observations as one batch, in the form of ``space``."""
    if isinstance(space, _PLAIN):
        return np.array(values).reshape(len(values), *(space.shape or ()))
    parts = {key: stacked(part, [value[key] for value in values]) for key, part in parts_of(space)}
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values())


def from_rows(space: Space, rows: Array) -> Any:
    """The inverse of :func:`to_rows`: a batch in the form of ``space``."""
    if isinstance(space, _PLAIN):
        return rows.reshape(len(rows), *(space.shape or ())).astype(space.dtype)
    parts = parts_of(space)
    blocks = np.split(rows, np.cumsum([width(part) for _, part in parts])[:-1], axis=1)
    values = {key: from_rows(part, block) for (key, part), block in zip(parts, blocks, strict=True)}
    return values if isinstance(space, spaces.Dict) else tuple(values.values())


def space_to_json(space: Space) -> str:
    return json.dumps(_described(space))


def space_from_json(text: str) -> Space:
    return _built(json.loads(text))


def _described(space: Space) -> list[Any]:
    """Its kind, and then its arguments."""
    if isinstance(space, spaces.Box):
        ends = space.low, space.high
        bounds = [each.flat[0].item() if len(np.unique(each)) == 1 else each.tolist() for each in ends]
        return ["Box", *bounds, space.shape, str(space.dtype)]
    if isinstance(space, spaces.Discrete):
        return ["Discrete", int(space.n), int(space.start)]
    if isinstance(space, spaces.MultiDiscrete):
        return ["MultiDiscrete", space.nvec.tolist(), space.start.tolist(), str(space.dtype)]
    if isinstance(space, spaces.MultiBinary):
        return ["MultiBinary", space.n]
    parts = [[key, _described(part)] for key, part in parts_of(space)]
    return ["Dict" if isinstance(space, spaces.Dict) else "Tuple", parts]


def _built(described: list[Any]) -> Space:
    match described:
        case ["Box", low, high, shape, dtype]:
            return spaces.Box(np.full(shape, low, dtype), np.full(shape, high, dtype), tuple(shape), dtype)
        case ["Discrete", n, start]:
            return spaces.Discrete(n, start=start)
        case ["MultiDiscrete", sizes, start, dtype]:
            return spaces.MultiDiscrete(sizes, dtype, start=start)
        case ["MultiBinary", n]:
            return spaces.MultiBinary(n)
        case ["Dict", parts]:
            return spaces.Dict([(key, _built(part)) for key, part in parts])
        case ["Tuple", parts]:
            return spaces.Tuple(_built(part) for _, part in parts)
    raise ValueError(f"{described!r:.100} describes no space")
