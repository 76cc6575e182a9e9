"""The least noise that the laws of the proxies and of the reward may have.

Their noise is taken to be normal. If it is in truth a coin, such as a win less a cost, the fit gains by making U that
coin, and U then no longer is what confounds the log. So U may explain only part of what nothing recorded can.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from agents.regression.boosting import BoostedTrees
from agents.regression.ridge import residuals_after
from confounded_envs import Dataset
from confounded_envs.support import Array

#: Of the unexplained spread. To make a fair coin this much sharper gains less likelihood than the coin costs.
LEAST_SHARE = 0.55
FITTED_ROWS = 6000
LOPSIDED = 2.0  # A skewness. Noise that lies far to one side in under a seventh of the rows has more.
REACH = 0.75  # Of the range from the first decile to the last. A normal reward's limits are then 3.2 deviations out.
NO_LIMIT = 1e30


def proxy_floors(numbers: Array, others: Array) -> Array:
    """For each column, given the ``others``: the state, the other proxy, and the steps beside it."""
    if not numbers.shape[1]:
        return np.zeros(0)
    return LEAST_SHARE * residuals_after(np.column_stack([np.ones(len(others)), others]), numbers)[0].std(axis=0)


def reward_limits(data: Dataset, reward: Array, seen: Array) -> Array:
    """``[running or last, low or high]``. There are none unless rare rewards, on one side, make most of the noise.

    U would become those too, and an action's rare disasters would be laid to it. So U is told only of what lies within
    these limits, and the mean of the rest is a regression of its own.
    """
    limits = np.array([[-NO_LIMIT, NO_LIMIT]] * 2)
    if len(np.unique(reward)) <= 2:
        return limits
    for place, (rows, left) in enumerate(_unexplained(data, reward, seen)):
        if len(rows) and abs(stats.skew(left)) > LOPSIDED:
            low, high = np.quantile(reward[rows], [0.1, 0.9])
            ends = low - REACH * (high - low), high + REACH * (high - low)
            if (reward[rows] - reward[rows].clip(*ends)).var() > left.var() / 2:
                limits[place] = ends
    return limits


def reward_floors(data: Dataset, reward: Array, seen: Array) -> Array:
    """For a running reward and for a last one."""
    return np.array([LEAST_SHARE * left.std() if len(left) else 0 for _, left in _unexplained(data, reward, seen)])


def _unexplained(data: Dataset, reward: Array, seen: Array) -> Iterator[tuple[Array, Array]]:
    """For running rows and then last ones: some rows, and their rewards less what this step and the next explain."""
    goes_on = np.roll(data.t, -1) > 0
    X = np.column_stack([seen, np.roll(seen, -1, axis=0) * goes_on[:, None], data.action, data.t])
    for kind in (goes_on, ~goes_on):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(kind))[:FITTED_ROWS]
        if len(rows) < 100 or not np.ptp(reward[rows]):
            yield rows[:0], reward[:0]
            continue
        left = residuals_after(np.column_stack([np.ones(len(rows)), X[rows]]), reward[rows, None])[0][:, 0]
        yield rows, left - BoostedTrees.cross_fit(X[rows], left, np.ones(len(rows)), np.arange(len(rows)) % 2)[1]
