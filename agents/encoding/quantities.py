"""Whether a state that could be counted holds an amount, such as a stock, whose neighbouring values are alike."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.encoding.encoding import Encoding
from agents.encoding.variables import Variable
from agents.regression.ridge import residuals_after
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

LEAST_VALUES = 4  # A parabola fits any three.
MANY_VALUES = 40
SMOOTH_SHARE = 0.8


def has_amount(data: Dataset, encoding: Encoding) -> bool:
    """A parabola in an amount, unlike one in a code, predicts the advice and its next value as its levels do."""
    rows = np.flatnonzero(data.t > 0) - 1
    advice = one_hot(data.recommendation[rows], data.n_actions)
    for number in encoding.numbers:
        values = number.read(data.observation)
        scaled = (values - values.mean()) / values.std()
        if _is_smooth(scaled[rows], np.column_stack([advice, scaled[rows + 1]])):
            return True
    return False


def has_measurement(data: Dataset, encoding: Encoding) -> bool:
    """Whether an amount takes few values only because it was rounded to some decimals."""
    rounded: list[Variable] = [each for each in encoding.numbers if _is_rounded(data.observation[:, each.column])]
    return has_amount(data, replace(encoding, variables=rounded))


def _is_rounded(column: Array) -> bool:
    values = np.unique(column)
    steps = np.diff(values)
    return bool(len(values) > MANY_VALUES and (values % 1).any() and np.median(steps) < 1.01 * steps.min())


def _is_smooth(values: Array, targets: Array) -> bool:
    distinct, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) < LEAST_VALUES:
        return False
    centred = targets - targets.mean(axis=0)
    total = (centred**2).sum()
    by_chance = len(distinct) * total / len(values)
    by_levels = sum((np.bincount(level, each) ** 2 / counts).sum() for each in centred.T) - by_chance
    by_parabola = total - (residuals_after(np.vander(values, 3), centred)[0] ** 2).sum()
    return bool(by_parabola > SMOOTH_SHARE * by_levels)
