"""Which episodes belong together, and which an agent has already seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs import Dataset
from confounded_envs._common import Array

SKETCH_SIZE = 256


def episode_hashes(data: Dataset) -> Array:
    """A 64-bit hash of each episode's logged values."""
    hashes = data.t.astype(np.uint64)
    for column in (*data.observation.T, *data.z.T, *data.w.T, data.action, data.reward):
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        hashes ^= hashes >> np.uint64(32)
    return np.add.reduceat(hashes, data.starts)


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
        return cls(int(hashes.sum()), distinct[: SKETCH_SIZE * (2 * len(distinct) > len(hashes))].copy())

    def overlaps(self, data: Dataset) -> bool:
        hashes = episode_hashes(data)
        return int(hashes.sum()) == self.total or bool(np.isin(self.smallest, hashes).any())


def clusters(data: Dataset) -> Array:
    """For each episode, a number from 0 that it shares with the episodes that must stay with it."""
    return np.arange(len(data)) if data.group is None else data.group


def assign_folds(data: Dataset, folds: int, rng: np.random.Generator) -> Array:
    """A random fold for each episode. Groups stay whole."""
    cluster = clusters(data)
    if cluster.max() + 1 < folds:
        unit = "episodes" if data.group is None else "groups"
        raise ValueError(f"{cluster.max() + 1} {unit} are too few to split into {folds} folds")
    return (rng.permutation(cluster.max() + 1) % folds)[cluster]
