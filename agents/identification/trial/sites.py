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
FEW_VALUES = 24  # As the periods of a stepped wedge.
ROWS_PER_COLUMN = 20
MAX_COLUMNS = 50
NO_CONTRAST = 0.01  # Of the rows. With less information than that, some arms were never side by side.


def _likeness(data: Dataset) -> tuple[float, float]:
    """The correlation between two arms of one group, and its standard error were each drawn by itself."""
    assert data.group is not None
    drawn = Sample(np.ones(len(data)), data.group)
    arms = one_hot(data.action[data.starts], data.n_actions).T
    sizes = np.bincount(data.group)
    error = np.sqrt(2 / max(int(sizes @ (sizes - 1)), 1))
    return max((drawn.correlation(arm - arm.mean()) for arm in arms), key=abs), error


def is_drawn_within_groups(data: Dataset) -> bool:
    return data.group is not None and bool(data.randomized.all()) and _likeness(data)[0] < DRAWN_TOGETHER


def _is_uneven(data: Dataset) -> bool:
    """Whether groups have different shares of the arms, and no stated chances allow for that."""
    alike, error = _likeness(data)
    return data.propensity is None and bool(alike > BEYOND_CHANCE * error)


def _correlation(data: Dataset, rows: Array, residuals: Array) -> float:
    """Within a group. At 1 each group has an effect of its own, which alone takes out all of a bias."""
    return 1.0 if _is_uneven(data) else float(np.clip(sample_of(data, rows).correlation(residuals), 0, MAX_CORRELATION))


def _shared(data: Dataset, rows: Array, correlation: float, values: Array) -> Array:
    """The mean of ``values`` (rows, columns) over the others in each row's group, shrunk as least squares would."""
    assert data.group is not None
    weight = sample_of(data, rows).weight
    group = data.group[rows]
    others = np.bincount(group)[group] - 1
    shrinkage = others * correlation / np.maximum(1 + (others - 1) * correlation, 1e-9)
    totals = cell_sums(group, values, group.max() + 1, weight)[group] - weight[:, None] * values
    return totals * (shrinkage / np.maximum(np.bincount(group, weight)[group] - weight, 1e-9))[:, None]


def _baseline(data: Dataset) -> Array:
    """The state's columns that go most with the arms, in standard units. One of a few values gives their indicators."""
    columns = [np.empty((len(data), 0))]
    for column in data.observation.T:
        values = np.unique(column)
        columns.append(column[:, None] == values[1:] if len(values) <= FEW_VALUES else column)
    X = np.column_stack(columns)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    links = np.abs(one_hot(data.action, data.n_actions).T @ X).max(axis=0)
    return X[:, np.argsort(-links, kind="stable")[: min(len(data) // ROWS_PER_COLUMN, MAX_COLUMNS)]]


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
    rows = np.arange(len(data))
    return data.reward - _shared(data, rows, _correlation(data, rows, residuals), residuals[:, None])[:, 0]


class Comparison:
    """Weights that correct a model's gains by its ``residuals`` on some rows, less what their groups share.

    The others' residuals also hold the model's error in their arms' effects. So the inverse chances are calibrated on
    the whole table: such an error is corrected exactly, and with uneven shares one in the baseline cancels.
    ``drawn`` is the chance of each row's action, for all the rows.
    """

    def __init__(self, data: Dataset, rows: Array, residuals: Array, drawn: Array) -> None:
        self.data = data
        self.rows = rows
        everyone = np.arange(len(data))
        correlation = _correlation(data, rows, residuals)
        self.residuals = residuals - _shared(data, rows, correlation, residuals[:, None])[:, 0]
        self.weight = sample_of(data, everyone).weight
        self.known = data.advised / np.average(data.advised, weights=self.weight)
        self.inverse = self.known / drawn

        first, *self.arms = np.unique(data.action)
        taken = one_hot(data.action, data.n_actions)
        baseline = _baseline(data) if _is_uneven(data) else np.empty((len(data), 0))
        instruments = np.hstack([self.inverse[:, None] * (taken[:, self.arms] - taken[:, [first]]), baseline])
        terms = np.hstack([taken[:, self.arms], baseline])
        terms -= np.average(terms, 0, self.weight)
        self.terms = self.weight[:, None] * (terms - _shared(data, everyone, correlation, terms))
        left, sizes, right = np.linalg.svd(instruments.T @ self.terms)
        shown = sizes > NO_CONTRAST * len(data)
        self.calibration = instruments[rows] @ (left[:, shown] / sizes[shown]) @ right[shown]

    def ratios(self, chosen: Array) -> Array:
        """Of the residuals, for the gain over the advice of a policy with these (all rows, actions) chances."""
        data = self.data
        changes = chosen - one_hot(data.recommendation, data.n_actions)
        ratios = changes[np.arange(len(data)), data.action] * self.inverse
        imbalance = -ratios @ self.terms
        imbalance[: len(self.arms)] += (self.weight * self.known) @ changes[:, self.arms]
        return ratios[self.rows] + self.calibration @ imbalance
