"""Arms that vary within groups, as at a trial's sites or in its blocks, are compared within them.

Each row loses a share of the mean residual of the others in its group. That takes out noise and, where groups have
different shares of the arms, bias. See "Randomised rows" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.regression.cells import cell_sums
from agents.regression.sample import Sample, sample_of
from agents.regression.sparse.groups import MAX_CORRELATION
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

DRAWN_TOGETHER = 0.8  # The correlation between a group's arms from which it counts as drawn as a whole.
BEYOND_CHANCE = 2.5  # Standard errors of that correlation.
NO_CONTRAST = 0.01  # Of the rows. With less information than that, some arms were never side by side.


def _likeness(data: Dataset) -> tuple[float, float]:
    """The correlation between two arms of one group, and its standard error were each drawn by itself."""
    assert data.group is not None
    drawn = Sample(np.ones(len(data)), data.group)
    arms = one_hot(data.action[data.starts], data.n_actions).T
    sizes = np.bincount(data.group)
    error = np.sqrt(2 / max(sizes @ (sizes - 1), 1))
    return max((drawn.correlation(arm - arm.mean()) for arm in arms), key=abs), error


def is_drawn_within_groups(data: Dataset) -> bool:
    return data.group is not None and bool(data.randomized.all()) and _likeness(data)[0] < DRAWN_TOGETHER


def _shared(data: Dataset, rows: Array, residuals: Array, values: Array) -> Array:
    """What the others in each row's group say of the part of ``values`` (rows, columns) that it shares.

    Their mean is shrunk as in generalised least squares. It counts in full where unstated chances differ by group.
    """
    assert data.group is not None
    sample = sample_of(data, rows)
    group = data.group[rows]
    alike, error = _likeness(data)
    is_uneven = data.propensity is None and alike > BEYOND_CHANCE * error
    correlation = 1.0 if is_uneven else np.clip(sample.correlation(residuals), 0, MAX_CORRELATION)
    others = np.bincount(group)[group] - 1
    shrinkage = others * correlation / np.maximum(1 + (others - 1) * correlation, 1e-9)
    totals = cell_sums(group, values, group.max() + 1, sample.weight)[group] - sample.weight[:, None] * values
    weight = np.bincount(group, sample.weight)[group] - sample.weight
    return totals * (shrinkage / np.maximum(weight, 1e-9))[:, None]


def reward_within_groups(data: Dataset) -> Array:
    """For a regression that does not know the groups: less what each shares, if that goes with its arms."""
    if data.group is None or not is_drawn_within_groups(data):
        return data.reward
    alike, error = _likeness(data)
    if abs(alike) < BEYOND_CHANCE * error:
        return data.reward
    X = np.hstack([one_hot(data.action, data.n_actions), data.observation])
    sizes = np.bincount(data.group)
    centred = X - cell_sums(data.group, X, len(sizes))[data.group] / sizes[data.group, None]
    residuals = data.reward - X @ np.linalg.lstsq(centred, data.reward, rcond=1e-8)[0]
    residuals -= residuals.mean()
    return data.reward - _shared(data, np.arange(len(data)), residuals, residuals[:, None])[:, 0]


class Comparison:
    """Corrects a model's gains by its residuals on some rows, whose inverse chances are ``inverse``.

    The others' residuals also hold the model's error in their arms' effects. That error is estimated, and put back.
    """

    def __init__(self, data: Dataset, rows: Array, residuals: Array, inverse: Array) -> None:
        self.inverse = inverse
        self.residuals = residuals
        self.leaks = self.restoring = np.zeros((len(rows), 0))
        if not is_drawn_within_groups(data):
            return
        arms = one_hot(data.action[rows], data.n_actions)
        arms = arms[:, arms.any(axis=0)]
        weight = sample_of(data, rows).weight
        contrasts = inverse[:, None] * (arms[:, 1:] - arms[:, :1])
        arms = arms[:, 1:] - np.average(arms[:, 1:], 0, weight)
        shared = _shared(data, rows, residuals, np.column_stack([residuals, arms]))
        self.residuals = residuals - shared[:, 0]
        self.leaks = weight[:, None] * shared[:, 1:]
        left, sizes, right = np.linalg.svd((weight[:, None] * contrasts).T @ (arms - shared[:, 1:]))
        shown = sizes > NO_CONTRAST * len(rows)
        self.restoring = contrasts @ (left[:, shown] / sizes[shown]) @ right[shown]

    def __call__(self, change: Array) -> Array:
        """Each row's score, given how much likelier its own action is under a policy than under the advice."""
        ratios = change * self.inverse
        return (ratios + self.restoring @ (ratios @ self.leaks)) * self.residuals
