"""Row weights that undo what a log's own rows do not show: unequal chances of a draw, and of staying in the log.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.core.inputs import action_codes
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind
from confounded_envs import Dataset
from confounded_envs.support import Array

LEAST_STAYING = 0.05  # So that no row stands for more than 20.
LEAST_DROPOUTS = 20  # Fewer cannot show what dropout depends on.


def draw_weights(data: Dataset) -> Array:
    """Inverse propensities, with a mean of 1 among the drawn rows that share their step, advice and action."""
    weight = np.ones(len(data.action))
    if data.propensity is None or not (known := data.randomized & (data.propensity > 0)).any():
        return weight
    key = ((data.t * data.n_actions + data.recommendation) * data.n_actions + data.action)[known]
    cell = np.unique(key, return_inverse=True)[1]
    inverse = 1 / data.propensity[known]
    weight[known] = inverse / (np.bincount(cell, inverse) / np.bincount(cell))[cell]
    return weight


def staying_weights(data: Dataset) -> Array:
    """One over the chance that a row's episode is not cut after it, given all that the row records."""
    cut = ~data.shows_next & (data.t + 1 < data.horizon)
    weight = np.ones(len(data.action))
    rows = subsample(data, np.random.default_rng(0))
    rows = rows[data.t[rows] + 1 < data.horizon]
    if cut[rows].sum() < LEAST_DROPOUTS or cut[rows].all():
        return weight
    columns = np.column_stack([data.observation, data.z, data.w, data.t])
    basis = ColumnBasis.fit(columns[rows], coded=data.categorical)

    def factors(index: Array) -> Factors:
        codes = Factors.alternatives(action_codes(data.action[index], data.n_actions), Kind.SIGNAL)
        return basis.with_constant(columns[index]).join(codes)

    model = Chances.fit(factors(rows), cut[rows].astype(np.int64), 2, sample_of(data, rows), rounds=2)
    for index in np.array_split(np.flatnonzero(data.shows_next), len(weight) // 8192 + 1):
        weight[index] = 1 / np.maximum(model(factors(index))[:, 0], LEAST_STAYING)
    return weight
