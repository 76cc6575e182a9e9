"""What a log can show against its draws. See "Checks" in docs/method.md."""

from __future__ import annotations

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from agents.ways.checks import STRICT_LEVEL, Check, Scrutiny
from confounded_envs import Dataset


def _propensities(data: Dataset) -> Check | None:
    """The mean of ``1{A = a} / propensity`` is at most 1, and that of ``1 / propensity`` is at least 2."""
    if data.propensity is None:
        return None
    rows = np.flatnonzero(data.randomized & (data.propensity > 0) & (data.propensity < 1))
    if len(rows) < 30:
        return None
    inverse, cluster = 1 / data.propensity[rows], clusters(data)[data.episode[rows]]
    excesses = [2 - inverse, *(inverse * (data.action[rows] == action) - 1 for action in range(data.n_actions))]
    # Where the rarer action is missing by chance, the sample's own spread is far too small.
    floors = [max(np.mean(1 / (1 - 1 / inverse) + inverse) - 4, 0), *[0.0] * data.n_actions]
    scores = [
        x.sum() / np.sqrt(max((np.bincount(cluster, x - x.mean()) ** 2).sum(), floor * len(rows)) + 1e-6)
        for x, floor in zip(excesses, floors, strict=True)
    ]
    failure = (
        "The actions do not match the stated propensity. It must be the chance of the action that was drawn, and where "
        "some did not comply, give the draw as the action or as an instrument"
    )
    p_value = float(min(len(scores) * stats.norm.sf(max(scores)), 1))
    return Check("wrong propensity", "The actions match the stated propensity", p_value, failure, STRICT_LEVEL)


class TrialScrutiny(Scrutiny):
    tests = (_propensities,)
