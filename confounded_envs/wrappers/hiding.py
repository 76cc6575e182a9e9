"""The three ways to say what ``Confound`` hides: coordinates, keys of a ``Dict``, or a function.

Each is called with the full observation, and gives what stays visible and U.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.rollouts.spaces import check_numbers, leaves, not_numbers, to_rows
from confounded_envs.support import Array, check_choice, check_int
from confounded_envs.support.gym_types import Env, Space
from confounded_envs.wrappers.callbacks import Callback, Context

FILTER_IT = "Leave it out with gymnasium.wrappers.FilterObservation, or give hidden a function"


class Hiding:
    """``levels`` is how many values each column of U takes, where its space says.

    ``order`` gives each column's place among the ``listed`` coordinates, where the user's order is not U's.
    """

    space: Space
    levels: Array | None = None
    order: Array | None = None
    listed: int = 0
    wants: Sequence[str] = ()

    def __call__(self, observation: Any, context: Context) -> tuple[object, ArrayLike]:
        raise NotImplementedError

    def by_column(self, values: Array) -> Array:
        """From one value for each coordinate as the user listed them."""
        return values[self.order] if self.order is not None and len(values) == self.listed else values


def hiding_from(hidden: object, task: Env, visible_space: Space | None) -> Hiding:
    if callable(hidden):
        if visible_space is None:
            raise ValueError("when hidden is a function, pass observation_space: the space of what stays visible")
        return ByFunction(hidden, visible_space)
    if not isinstance(hidden, Iterable):
        raise TypeError(f"hidden must be a list of coordinates or of keys, or a function, not {hidden!r:.80}")
    listed = list(hidden)
    if listed and all(isinstance(each, str) for each in listed):
        return ByKeys(listed, task.observation_space)
    return ByCoordinates(listed, task)


class ByFunction(Hiding):
    def __init__(self, function: object, space: Space) -> None:
        check_numbers(space, "Leave it out of observation_space")
        self.callback = Callback("hidden", function)
        self.wants = self.callback.wants
        self.space = space

    def __call__(self, observation: Any, context: Context) -> tuple[object, ArrayLike]:
        visible, hidden = self.callback(observation, context)
        if not _fits(self.space, visible):
            raise ValueError(f"hidden returned {visible!r:.80} as visible, which is not in {self.space}")
        if isinstance(self.space, gym.spaces.Dict):
            visible = {key: value for key, value in visible.items() if not isinstance(value, str)}
        return visible, hidden


class ByKeys(Hiding):
    """The other parts keep their spaces, so an image stays an image."""

    def __init__(self, keys: list[str], space: Space) -> None:
        if not isinstance(space, gym.spaces.Dict):
            raise ValueError(f"hidden lists keys, but the observation is not a Dict: it is {space}")
        check_numbers(space, FILTER_IT)
        for key in keys:
            check_choice("hidden key", key, list(space))
        if set(keys) == set(space):
            raise ValueError("hidden must name some of the observation's keys, but not all")
        self.hidden = gym.spaces.Dict([(key, space[key]) for key in keys])
        self.space: gym.spaces.Dict = gym.spaces.Dict([(key, part) for key, part in space.items() if key not in keys])
        counts = [_levels(part) for _, part in leaves(self.hidden)]
        if all(count is not None for count in counts):
            self.levels = np.concatenate(counts)  # type: ignore[arg-type]

    def __call__(self, observation: Any, context: Context) -> tuple[object, ArrayLike]:
        return {key: observation[key] for key in self.space}, to_rows(self.hidden, observation, 1)


def _levels(space: Space) -> Array | None:
    if isinstance(space, (gym.spaces.Discrete, gym.spaces.MultiDiscrete)) and not np.any(space.start):
        return np.ravel(space.n if isinstance(space, gym.spaces.Discrete) else space.nvec)
    return None


class ByCoordinates(Hiding):
    """After ``gymnasium.spaces.flatten``, except that a ``MultiDiscrete`` keeps its coordinates."""

    def __init__(self, hidden: list[int], task: Env) -> None:
        self.whole = task.observation_space
        self.is_flat = isinstance(self.whole, gym.spaces.MultiDiscrete)
        flat: Any = self.whole if self.is_flat else _flattened(self.whole)
        size = int(np.prod(flat.shape))
        for index in hidden:
            check_int("a hidden coordinate", index, -size, size - 1)
        self.listed = len(hidden)
        self.hidden, self.order = np.unique(np.array(hidden, dtype=np.int64) % size, return_index=True)
        self.visible = visible = np.setdiff1d(np.arange(size), self.hidden)
        if not len(self.hidden) or not len(visible):
            raise ValueError(f"hidden must name some of the observation's {size} coordinates, but not all")
        if self.is_flat:
            levels = _levels(flat)
            self.levels = None if levels is None else levels[self.hidden]
            self.space = gym.spaces.MultiDiscrete(flat.nvec.ravel()[visible], start=flat.start.ravel()[visible])
        else:
            _check_indicators(_before_flattening(task), self.hidden)
            self.space = gym.spaces.Box(flat.low[visible], flat.high[visible], dtype=flat.dtype)

    def __call__(self, observation: Any, context: Context) -> tuple[object, ArrayLike]:
        if isinstance(self.whole, gym.spaces.Box):
            flat = np.asarray(observation, dtype=self.whole.dtype).ravel()
        else:
            flat = np.ravel(observation if self.is_flat else gym.spaces.flatten(self.whole, observation))  # type: ignore[arg-type]
        return flat[self.visible], flat[self.hidden]


def _flattened(space: Space) -> Space:
    for name, part in leaves(space):
        try:
            is_flat = isinstance(gym.spaces.flatten_space(part), gym.spaces.Box)
        except NotImplementedError:
            is_flat = False
        if not is_flat:
            raise ValueError(f"{not_numbers(name, part)}, so it has no coordinates. {FILTER_IT}")
    return gym.spaces.flatten_space(space)


def _fits(space: Space, value: Any) -> bool:
    """Whether it has the space's form. A box's bounds and precision are the task's own business."""
    if isinstance(space, gym.spaces.Box):
        return np.shape(value) == space.shape
    if isinstance(space, gym.spaces.Dict):
        return isinstance(value, dict) and all(key in value and _fits(space[key], value[key]) for key in space)
    if isinstance(space, gym.spaces.Tuple):
        return len(value) == len(space) and all(map(_fits, space, value))
    whole = np.asarray(value).astype(space.dtype)
    return bool(np.array_equal(whole, value) and space.contains(whole))


def _before_flattening(env: Env) -> Space:
    """The observation space, or the one that a ``FlattenObservation`` made it from."""
    layer = env
    while isinstance(layer, gym.Wrapper) and layer.observation_space.shape == env.observation_space.shape:
        if isinstance(layer, gym.wrappers.FlattenObservation):
            return layer.env.observation_space
        layer = layer.env
    return env.observation_space


def _indicator_blocks(space: Space, start: int = 0) -> list[range]:
    """The coordinates that each discrete value becomes when the space is flattened."""
    if isinstance(space, gym.spaces.Discrete):
        return [range(start, start + int(space.n))]
    if isinstance(space, gym.spaces.MultiDiscrete):
        space = gym.spaces.Tuple(gym.spaces.Discrete(size) for size in space.nvec.ravel())
    blocks = []
    if isinstance(space, (gym.spaces.Tuple, gym.spaces.Dict)):
        for part in space.values() if isinstance(space, gym.spaces.Dict) else space:
            blocks += _indicator_blocks(part, start)
            start += gym.spaces.flatdim(part)
    return blocks


def _check_indicators(space: Space, hidden: Array) -> None:
    blocks = _indicator_blocks(space)
    advice = "Give hidden a function that splits the observation into (visible, U)"
    if len(blocks) > 1:
        advice += f", or all the coordinates of one value: {', '.join(map(str, blocks[:8]))}"
    for block in blocks:
        count = int(np.isin(hidden, block).sum())
        if count == 1 and len(block) > 1:
            raise ValueError(f"this hides one indicator of a discrete value, which the others give away. {advice}")
        if 0 < count < len(block):
            raise ValueError(
                f"this hides only {count} of a discrete value's {len(block)} indicators, so it mostly stays visible. "
                f"{advice}"
            )
