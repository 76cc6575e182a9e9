"""Watches the first calls of a user's ``expert`` and ``hidden`` for what an episode's seed would not repeat."""

from __future__ import annotations

import pickle
import random
import sys
from collections.abc import Callable
from typing import TypeVar

import gymnasium as gym
import numpy as np

from confounded_envs.support import warn
from confounded_envs.wrappers.callbacks import OF_A_RESET, Resettable
from confounded_envs.wrappers.snapshot import NotCopyable, Snapshot

WATCHED_CALLS = 10  # A function that draws or remembers does so at nearly every step.
NOT_MEMORY = (gym.Env, np.random.Generator, np.random.RandomState, random.Random)
Result = TypeVar("Result")


def global_generators() -> dict[str, object]:
    """The state of each, by its library."""
    states: dict[str, object] = {"NumPy": pickle.dumps(np.random.get_state()), "Python": random.getstate()}  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        states["torch"] = torch.get_rng_state().numpy().tobytes()
    return states


def drawn_from(before: dict[str, object]) -> str | None:
    """The first of the :func:`global_generators` that has been used since."""
    now = global_generators()
    return next((f"{library}'s global generator" for library in before if before[library] != now[library]), None)


class Watch:
    """An object that a function merely uses is not reset unasked, since its ``reset`` may erase what it has learned.

    If a call changes it, and the next episode finds it changed, it is a memory that leaks, and is refused.
    """

    def __init__(self, unreset: list[Resettable], calls: int = WATCHED_CALLS) -> None:
        self.unreset = unreset
        self.calls_left = calls
        self.has_warned = False
        self.at_first: list[bytes | None] = []
        self.changed: set[int] = set()

    def __reduce__(self) -> tuple[type[Watch], tuple[list[Resettable], int]]:
        """The original does the watching for its copies."""
        return Watch, ([], 0)

    def start_episode(self) -> None:
        self.at_first = self.at_first or self._states()
        for place in self.changed:
            if _memory_in(self.unreset[place]) != self.at_first[place]:
                raise ValueError(
                    f"expert or hidden changes a {type(self.unreset[place]).__name__} whose reset is never called, so "
                    "one episode's memory would reach the next. Pass an object, callable or with a method act, whose "
                    f"reset starts an episode. That may ask for {', '.join(OF_A_RESET)}"
                )
        self.changed.clear()

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        if not self.calls_left:
            return function(*arguments)
        self.calls_left -= 1
        generators = global_generators()
        states = self._states()
        result = function(*arguments)
        self.changed |= {place for place, state in enumerate(self._states()) if state != states[place]}
        if not self.has_warned and (generator := drawn_from(generators)):
            self.has_warned = True
            warn(
                f"the expert draws from {generator}, or hidden does, so a seed does not fix the episodes. Pass the "
                "model itself, return each action's chance, or take an argument rng and draw from that"
            )
        return result

    def _states(self) -> list[bytes | None]:
        return [_memory_in(owner) for owner in self.unreset]


def _memory_in(owner: Resettable) -> bytes | None:
    try:
        return Snapshot(owner, ignored=NOT_MEMORY).state
    except NotCopyable:  # It holds a lock or an engine, and so cannot be compared.
        return None
