"""95% intervals for figures of a table of runs, from resamples of its problems and its seeds.

A problem is an environment with its parameters. Problems are drawn again within each family, and a problem brings all
of its sizes along. Then each setting's seeds are drawn again. With few draws, the quantiles of a bootstrap lie too
close together, so the interval is the estimate plus or minus Student's t times the resamples' standard deviation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from confounded_envs.support import Array

PROBLEM = ["env", "parameters"]
SETTING = [*PROBLEM, "size"]
RESAMPLES = 2000
MOST_DIGITS = 6


class IntervalEstimate(NamedTuple):
    """The ends are NaN where the runs show no spread: there is a single draw, or all draws agree."""

    value: float
    low: float
    high: float


def shown(estimate: tuple[float, float, float], digits: int = 3) -> str:
    """Such as ``0.810 [0.765, 0.855]``. It takes more digits if the ends would look the same."""
    value, low, high = estimate
    for places in range(digits, MOST_DIGITS + 1):
        if round(low, places) < round(high, places):
            return "{} [{}, {}]".format(*(_fixed(number, places) for number in estimate))
    return _fixed(value, digits)


def _fixed(number: float, places: int) -> str:
    return f"{round(number, places) + 0:.{places}f}"


def mean_interval(values: Array | pd.Series) -> IntervalEstimate:
    """The mean over the seeds of one setting."""
    draws = np.asarray(values, dtype=float)
    stderr = stats.sem(draws) if len(draws) > 1 else 0
    return _around(draws.mean(), stderr, len(draws) - 1)


def resampled_mean(runs: pd.DataFrame, column: str) -> IntervalEstimate:
    """The mean of a column, with every run counting alike."""
    return resampled(runs, column, weighted_mean, np.ones(len(runs)))


def resampled(
    runs: pd.DataFrame, column: str, statistic: Callable[[Array, Array], Array], weights: Array
) -> IntervalEstimate:
    """A statistic of one agent's runs.

    Args:
        runs: with the columns of a setting, and ``family``.
        column: the values.
        statistic: takes the values, and rows of weights that add up to 1. It returns a figure for each row.
        weights: of the runs, before any resampling.
    """
    values = runs[column].to_numpy(dtype=float)
    counts, freedom = _resample(runs)
    rows = np.vstack([weights, weights * counts])
    figures = statistic(values, rows / rows.sum(axis=1, keepdims=True))
    return _around(figures[0], figures[1:].std(), freedom)


def weighted_mean(values: Array, weights: Array) -> Array:
    return weights @ values


def middle_half(values: Array, weights: Array) -> Array:
    """The interquartile mean."""
    order = np.argsort(values)
    reached = np.clip(np.cumsum(weights[:, order], axis=1), 0.25, 0.75)
    return 2 * np.diff(reached, axis=1, prepend=0.25) @ values[order]


def equal_families(runs: pd.DataFrame) -> Array:
    """Weights under which each family counts the same, and so does each setting of a family."""
    family = _codes(runs, ["family"])
    setting = _codes(runs, ["family", *SETTING])
    share_of_setting = 1 / np.bincount(setting)[setting]
    return share_of_setting / np.bincount(family, share_of_setting)[family]


def _around(value: float, stderr: float, freedom: int) -> IntervalEstimate:
    if freedom < 1 or stderr <= 1e-12 * max(abs(value), 1):
        return IntervalEstimate(float(value), math.nan, math.nan)
    reach = stats.t.ppf(0.975, freedom) * stderr
    return IntervalEstimate(float(value), float(value - reach), float(value + reach))


def _resample(runs: pd.DataFrame) -> tuple[Array, int]:
    """How much each run counts in each resample, and the degrees of freedom."""
    family, problem, setting = (_codes(runs, columns) for columns in (["family"], PROBLEM, SETTING))

    def is_one_draw(rows: Array) -> bool:
        return len(set(problem[rows])) == 1 and min(map(len, _groups(rows, setting))) == 1

    everything = np.arange(len(runs))
    counts = np.ones((RESAMPLES, len(runs)))
    if is_one_draw(everything):
        return counts, 0
    strata = _groups(everything, family)
    if any(map(is_one_draw, strata)):
        strata = [everything]  # Such a family shows no spread, so the differences between families stand in.

    rng = np.random.default_rng(0)
    freedom = 0
    for stratum in strata:
        problems, places = np.unique(problem[stratum], return_inverse=True)
        repeated = [seeds for seeds in _groups(stratum, setting) if len(seeds) > 1]
        if len(problems) == 1:
            freedom += sum(len(seeds) - 1 for seeds in repeated)
            for seeds in repeated:
                counts[:, seeds] *= _draws(rng, len(seeds), len(seeds) - 1)
        else:
            freedom += len(problems) - 1
            counts[:, stratum] *= _draws(rng, len(problems), len(problems) - 1)[:, places]
            for seeds in repeated:
                counts[:, seeds] *= _draws(rng, len(seeds), len(seeds))
    return counts, freedom


def _codes(runs: pd.DataFrame, columns: list[str]) -> Array:
    """A number for each run, the same where these columns are."""
    return runs.groupby(columns).ngroup().to_numpy()


def _groups(rows: Array, codes: Array) -> list[Array]:
    """The rows, split by their codes."""
    return [rows[codes[rows] == code] for code in np.unique(codes[rows])]


def _draws(rng: np.random.Generator, units: int, taken: int) -> Array:
    """How often each unit is drawn, scaled to a mean of 1. Taking all but one makes a mean's variance unbiased."""
    return rng.multinomial(taken, np.full(units, 1 / units), RESAMPLES) * units / taken
