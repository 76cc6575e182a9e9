"""The record of a batch of episodes as it grows, and the part of it that a policy is shown."""

from __future__ import annotations

import numpy as np

from confounded_envs.rollouts.filters import Filters, LiveHistory
from confounded_envs.rollouts.policy import History
from confounded_envs.rollouts.sources import Frame
from confounded_envs.support import Array

SEEN = ("observation", "Z", "recommendation")


class Tape:
    """Arrays that grow along time. Each has its own memory, so a view of one leads to no other."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def write(self, t: int, values: Frame) -> None:
        for name, value in values.items():
            if name not in self.arrays:
                dtype = np.int64 if name in ("action", "recommendation") else float
                self.arrays[name] = np.zeros((2, *value.shape), dtype=dtype)
            array = self.arrays[name]
            if value.shape != array.shape[1:]:
                raise ValueError(f"{name} changed shape from {array.shape[2:]} to {value.shape[1:]} at step {t}")
            if t == len(array):
                array = self.arrays[name] = np.concatenate([array, np.zeros_like(array)])
            array[t] = value

    def of(self, episodes: Array, steps: int) -> Tape:
        """What a policy reads of some episodes' first steps."""
        part = Tape()
        part.arrays = {name: self.arrays[name][: steps + 1, episodes] for name in (*SEEN, "action")}
        return part


class Viewer:
    """Shows a policy the episodes that are still going. They are gathered anew only when one has ended."""

    def __init__(self, tape: Tape, n: int) -> None:
        self.whole = self.tape = tape
        self.episodes = np.arange(n)
        self.filters: Filters = {}

    def history(self, t: int, alive: Array) -> History:
        if not (going := alive[self.episodes]).all():
            self.tape = self.tape.of(np.flatnonzero(going), t)
            self.episodes = self.episodes[going]
        arrays = self.whole.arrays
        rows = self.episodes
        if self.tape is not self.whole:
            self.tape.write(max(t - 1, 0), {"action": arrays["action"][max(t - 1, 0), rows]})
            self.tape.write(t, {name: arrays[name][t, rows] for name in SEEN})
        views = [self.tape.arrays[name][: t + 1].swapaxes(0, 1) for name in SEEN]
        views.append(self.tape.arrays["action"][:t].swapaxes(0, 1))
        for view in views:
            view.flags.writeable = False
        observations, zs, recommendations, actions = views
        allowed = arrays["allowed"][t, rows] > 0 if "allowed" in arrays else None
        history = LiveHistory(observations, zs, recommendations, actions, rows.copy(), allowed)
        history.filters = self.filters
        return history
