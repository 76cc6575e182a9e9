"""Which episodes an agent has already seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.support import Array

SKETCH_SIZE = 256


def episode_hashes(data: Dataset) -> Array:
    """A 64-bit hash of each episode's logged values."""
    hashes = data.t.astype(np.uint64)
    for column in (*data.observation.T, *data.z.T, *data.w.T, data.action, data.reward):
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        hashes ^= hashes >> np.uint64(32)
    return np.add.reduceat(hashes, data.starts)


@saveable
@dataclass(frozen=True)
class Fingerprint:
    """Enough of a Dataset to recognise it, or a part of it, later."""

    total: int
    smallest: Array

    @classmethod
    def of(cls, data: Dataset) -> Fingerprint:
        hashes = episode_hashes(data)
        distinct = np.unique(hashes)
        # Where episodes repeat by chance, a shared one is no sign of shared data.
        kept = SKETCH_SIZE if 2 * len(distinct) > len(hashes) else 0
        return cls(total=int(hashes.sum()), smallest=distinct[:kept].copy())

    def overlaps(self, data: Dataset) -> bool:
        hashes = episode_hashes(data)
        return int(hashes.sum()) == self.total or bool(np.isin(self.smallest, hashes).any())
