"""The least noise that the laws of the proxies and of the reward may have.

Their noise is taken to be normal. If it is in truth a coin, such as a win less a cost, the fit gains by making U that
coin, and U then no longer is what confounds the log. So U may explain only part of what nothing recorded can.
See "The world model" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.regression.boosting import BoostedTrees
from agents.regression.ridge import residuals_after
from confounded_envs import Dataset
from confounded_envs.support import Array

#: Of the unexplained spread. To make a fair coin this much sharper gains less likelihood than the coin costs.
LEAST_SHARE = 0.55
FITTED_ROWS = 6000


def proxy_floors(numbers: Array, others: Array) -> Array:
    """For each column, given the ``others``: the state and the other proxy."""
    if not numbers.shape[1]:
        return np.zeros(0)
    return LEAST_SHARE * residuals_after(np.column_stack([np.ones(len(others)), others]), numbers)[0].std(axis=0)


def reward_floors(data: Dataset, reward: Array, seen: Array) -> Array:
    """For a running reward and for a last one, given all that is ``seen`` at the step and at the next."""
    goes_on = np.roll(data.t, -1) > 0
    X = np.column_stack([seen, np.roll(seen, -1, axis=0) * goes_on[:, None], data.action, data.t])
    floors = np.zeros(2)
    for place, kind in enumerate((goes_on, ~goes_on)):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(kind))[:FITTED_ROWS]
        if len(rows) >= 100 and np.ptp(reward[rows]) > 0:
            left = residuals_after(np.column_stack([np.ones(len(rows)), X[rows]]), reward[rows, None])[0][:, 0]
            fitted = BoostedTrees.cross_fit(X[rows], left, np.ones(len(rows)), np.arange(len(rows)) % 2)[1]
            floors[place] = LEAST_SHARE * (left - fitted).std()
    return floors
