"""How ``Confound`` draws W and Z from U."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.support import Array, check_int, check_range
from confounded_envs.wrappers.hiding import Hiding


class Proxies:
    """U plus normal ``noise`` or, with an ``accuracy``, U with some of its ``levels`` mistaken."""

    def __init__(self, hiding: Hiding, noise: ArrayLike, accuracy: float | None, levels: ArrayLike | None) -> None:
        self.noise = hiding.by_column(np.array(noise, dtype=float, ndmin=1))
        for sd in self.noise:
            check_range("proxy_noise", float(sd), 0, 1e12)
        self.accuracy = accuracy
        self.levels = hiding.levels if levels is None else hiding.by_column(np.array(levels, ndmin=1))
        if accuracy is not None:
            check_range("proxy_accuracy", accuracy, 0, 1)
            if self.levels is None:
                raise ValueError("proxy_accuracy needs levels: how many values each column of U takes")
            for count in self.levels.tolist():
                check_int("levels", count, 2, 10**6)

    def noise_for(self, u: Array) -> Array:
        if len(self.noise) not in (1, len(u)):
            raise ValueError(f"proxy_noise has {len(self.noise)} values, but U has {len(u)} columns")
        return self.noise

    def draw(self, u: Array, rng: np.random.Generator) -> Array:
        """W and Z, as two rows."""
        if self.accuracy is None or self.levels is None:
            return u + self.noise_for(u) * rng.standard_normal((2, len(u)))
        if len(self.levels) not in (1, len(u)) or ((u < 0) | (u >= self.levels) | (u % 1 > 0)).any():
            raise ValueError(
                f"U is {u.tolist()}, but levels={self.levels.tolist()} needs whole numbers from 0 below it"
            )
        right = rng.random((2, len(u))) < self.accuracy
        return np.where(right, u, (u + rng.integers(1, self.levels, (2, len(u)))) % self.levels)
