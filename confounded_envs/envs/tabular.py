"""ConfoundedTabularPOMDP-v0, and the two named problems built on it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.envs.model import Assumptions, Model, Situation, noisy_reading
from confounded_envs.support import Array, check_int, check_range, draw
from confounded_envs.support.gym_types import Space

MAX_HORIZON = 1000
AXES = {
    "start": ("u",),
    "transition": ("a", "u", "u"),
    "reward": ("u", "a"),
    "observation": ("u", "o"),
    "behavior": ("u", "a"),
    "reward_proxy": ("u", "w"),
    "initial_proxy": ("u", "o0"),
}


class Tables(NamedTuple):
    """The validated arrays. A missing proxy is a single column of ones."""

    start: Array
    transition: Array
    reward: Array
    observation: Array
    behavior: Array
    reward_proxy: Array
    initial_proxy: Array


@dataclass(frozen=True, eq=False)
class TabularPOMDP(Model):
    """Any finite POMDP, from arrays. U persists, so histories and past recommendations matter.

    ## Description
    U starts from ``start[u]`` and moves by ``transition[a, u, u']``. At each step the observation, the recommendation
    and W are drawn independently from ``observation[u, o]``, ``behavior[u, a]`` and ``reward_proxy[u, w]``. O_0 is
    drawn once, from ``initial_proxy[u, o0]`` at the first U. The default has two states, and rewards a policy that
    gives up reward now to leave the bad one.

    ## Spaces
    The observation and the action are ``Discrete``, with sizes from the arrays.

    ## Rewards and episode end
    ``reward[u, a]`` plus normal noise of standard deviation ``reward_noise``. An episode ends after ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``O_0`` have one column each. ``Z`` has none.

    ## Arguments
    The seven arrays above, ``reward_noise`` (0.1) and ``horizon`` (3, at most 1,000). ``reward_proxy=None`` removes W,
    and ``initial_proxy=None`` removes O_0.
    """

    start: ArrayLike = (0.5, 0.5)
    transition: ArrayLike = (((0.9, 0.1), (0.05, 0.95)), ((0.95, 0.05), (0.4, 0.6)))
    reward: ArrayLike = ((1, 0.5), (0, -0.1))
    observation: ArrayLike = ((0.7, 0.3), (0.3, 0.7))
    behavior: ArrayLike = ((0.8, 0.2), (0.2, 0.8))
    reward_proxy: ArrayLike | None = ((0.9, 0.1), (0.1, 0.9))
    initial_proxy: ArrayLike | None = ((0.9, 0.1), (0.1, 0.9))
    reward_noise: float = 0.1
    horizon: int = 3

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, MAX_HORIZON)
        check_range("reward_noise", self.reward_noise, 0, 1e12)
        _ = self.tables

    @cached_property
    def tables(self) -> Tables:
        sizes: dict[str, tuple[int, str]] = {}
        arrays = {}
        for name, axes in AXES.items():
            value = getattr(self, name)
            if value is None and name.endswith("proxy"):
                value = np.ones((sizes["u"][0], 1))
            arrays[name] = _checked(name, value, axes, sizes)
        return Tables(**arrays)

    @property
    def n_actions(self) -> int:
        return len(self.tables.transition)

    @property
    def observation_space(self) -> Space:
        return gym.spaces.Discrete(self.tables.observation.shape[1])

    def _emit(self, rng: np.random.Generator, u: Array) -> Situation:
        tables = self.tables
        observation, advice, w = (
            draw(table[u], rng.random(len(u))) for table in (tables.observation, tables.behavior, tables.reward_proxy)
        )
        nothing = np.empty((len(u), 0), dtype=np.int64)
        return Situation(observation, u[:, None], nothing if self.reward_proxy is None else w[:, None], nothing, advice)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self._emit(rng, draw(self.tables.start, rng.random(n)))

    def draw_o0(self, rng: np.random.Generator, first: Situation) -> Array:
        o0 = draw(self.tables.initial_proxy[first.U[:, 0]], rng.random(len(first.U)))
        return first.Z.copy() if self.initial_proxy is None else o0[:, None]

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        u = now.U[:, 0]
        reward = self.tables.reward[u, action] + rng.normal(0, self.reward_noise, len(u))
        return self._emit(rng, draw(self.tables.transition[action, u], rng.random(len(u)))), reward

    @property
    def assumptions(self) -> Assumptions:
        tables = self.tables
        rank = np.linalg.matrix_rank
        return Assumptions(
            memoryless=self.horizon == 1 or bool(np.ptp(tables.transition, axis=(0, 1)).max() < 1e-12),
            valid_z=False,
            valid_w=self.reward_proxy is not None,
            bridge_exists=bool(rank(np.hstack([tables.reward_proxy, tables.reward])) == rank(tables.reward_proxy)),
            overlap=bool(tables.behavior.min() > 0),
        )


def _checked(name: str, value: ArrayLike, axes: tuple[str, ...], sizes: dict[str, tuple[int, str]]) -> Array:
    label = f"{name}[{', '.join(axes)}]"
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} must be a rectangular array of numbers") from error
    if array.ndim != len(axes) or array.size == 0:
        raise ValueError(f"{label} needs {len(axes)} non-empty axes, but has shape {array.shape}")
    for axis, size in zip(axes, array.shape, strict=True):
        expected, source = sizes.setdefault(axis, (size, name))
        if size != expected:
            raise ValueError(f"{label} has shape {array.shape}, but {source} has {expected} values of {axis}")
    for index in np.ndindex(array.shape[:-1]):
        row = array[index]
        where = f"{name} row {list(index)}" if index else name
        if not np.isfinite(row).all():
            raise ValueError(f"{where} has a value that is not finite")
        if name != "reward" and row.min() < 0:
            raise ValueError(f"{where} has a negative probability, {row.min():g}")
        if name != "reward" and abs(row.sum() - 1) > 1e-6:
            raise ValueError(f"{where} sums to {row.sum():.7g}, not 1")
    return array if name == "reward" else array / array.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class MisleadingAdviser(TabularPOMDP):
    """A tabular POMDP whose adviser is usually wrong, and on which Algorithm 2 falls short even with infinite data.

    The spaces, info and arguments are those of ConfoundedTabularPOMDP-v0.
    """

    transition: ArrayLike = (((0.95, 0.05), (0.1, 0.9)), ((0.9, 0.1), (0.5, 0.5)))
    reward: ArrayLike = ((1, 0.25), (-0.5, -0.5))
    observation: ArrayLike = ((0.6, 0.4), (0.4, 0.6))
    behavior: ArrayLike = ((0.2, 0.8), (0.8, 0.2))


_MOVES = np.eye(3)[[[1, 0, 0], [0, 2, 1]]]
_ADVICE = np.array([[0.8, 0.2], [0.8, 0.2], [0.2, 0.8]])
_FIRST = np.einsum("p,po,pa,apu->uo", [0.5, 0.3, 0.2], noisy_reading(3, 0.8), _ADVICE, _MOVES)


@dataclass(frozen=True, eq=False)
class BennettKallus(TabularPOMDP):
    """The three-state problem of Bennett and Kallus, which has no W.

    A prior state, drawn from (0.5, 0.3, 0.2), emits O_0 and takes one unrewarded step under the adviser; ``start`` and
    ``initial_proxy`` are the law that results. An observation is right with probability 0.8. The spaces, info and
    arguments are those of ConfoundedTabularPOMDP-v0.
    """

    start: ArrayLike = field(default_factory=lambda: _FIRST.sum(axis=1))
    transition: ArrayLike = field(default_factory=_MOVES.copy)
    reward: ArrayLike = ((3, 0), (1, -2), (8, -2))
    observation: ArrayLike = field(default_factory=lambda: noisy_reading(3, 0.8))
    behavior: ArrayLike = field(default_factory=_ADVICE.copy)
    reward_proxy: ArrayLike | None = None
    initial_proxy: ArrayLike | None = field(default_factory=lambda: _FIRST / _FIRST.sum(axis=1, keepdims=True))
