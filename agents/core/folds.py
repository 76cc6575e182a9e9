"""Random splits that keep together the episodes that belong together."""

from __future__ import annotations

import numpy as np

from agents.core.errors import NotApplicable
from confounded_envs import Dataset
from confounded_envs.support import Array

LEAST_CLUSTERS = 20  # Fewer leave a half too few draws for a standard error.


def next_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def clusters(data: Dataset) -> Array:
    """For each episode, a number from 0 that it shares with the episodes that must stay with it."""
    return np.arange(len(data)) if data.group is None else data.group


def assign_folds(data: Dataset, folds: int, rng: np.random.Generator) -> Array:
    """A random fold for each episode. Groups stay whole."""
    cluster = clusters(data)
    if cluster.max() + 1 < folds:
        unit = "episodes" if data.group is None else "groups"
        raise NotApplicable(f"{cluster.max() + 1} {unit} are too few to split into {folds} folds")
    return (rng.permutation(cluster.max() + 1) % folds)[cluster]


def details_of(data: Dataset, rows: Array) -> dict[str, Array]:
    """The exact frequencies and the groups of these rows, where the data has them, as arguments of ``fit``."""
    per_episode = {"sample_weight": data.probability, "groups": data.group}
    return {name: values[data.episode[rows]] for name, values in per_episode.items() if values is not None}


def resampled(data: Dataset, rng: np.random.Generator) -> Dataset:
    """Weights as numbers of copies, for a learner that takes none. The copies of an episode form a group."""
    assert data.weight is not None
    marks = (rng.random() + np.arange(len(data))) / len(data)
    order = rng.permutation(len(data))  # Evenly spaced marks would follow any pattern in the table's order.
    places = np.searchsorted(np.cumsum(data.weight[order]) / data.weight.sum(), marks)
    episodes = np.sort(order[places.clip(max=len(data) - 1)])
    return data.select(episodes).replace(weight=None, group=clusters(data)[episodes])
