"""Intervals, against Student's t and by their coverage."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from agents.bench.reporting import intervals
from agents.bench.reporting.intervals import resampled_mean, shown


def runs(values, family="f"):
    """The values are indexed by problem, size and seed."""
    values = np.asarray(values, dtype=float)
    problem, size, seed = np.indices(values.shape).reshape(3, -1)
    columns = {"env": family, "family": family, "parameters": problem, "size": size, "seed": seed}
    return pd.DataFrame({**columns, "share": values.ravel()})


def student(values):
    return stats.t.interval(0.95, len(values) - 1, np.mean(values), stats.sem(values))


VALUES = np.array([0.1, 0.9, 0.4, 0.3, 0.8])


@pytest.mark.parametrize("shape", [(5, 1, 1), (1, 1, 5)], ids=["problems", "seeds"])
def test_independent_draws_get_students_interval(shape):
    assert resampled_mean(runs(VALUES.reshape(shape)), "share")[1:] == pytest.approx(student(VALUES), abs=0.02)


def test_a_problems_two_sizes_are_one_draw():
    twice = np.repeat(VALUES, 2).reshape(5, 2, 1)
    assert resampled_mean(runs(twice), "share")[1:] == pytest.approx(student(VALUES), abs=0.02)


def test_families_of_one_draw_are_resampled_together():
    table = pd.concat([runs([[[value]]], family=str(value)) for value in VALUES])
    assert resampled_mean(table, "share")[1:] == pytest.approx(student(VALUES), abs=0.02)


@pytest.mark.parametrize("values", [[[[0.5]]], [[[0.2], [0.8]]], [[[0.5]], [[0.5]]]])
def test_a_single_draw_or_draws_that_agree_give_no_interval(values):
    estimate = resampled_mean(runs(values), "share")
    assert math.isnan(estimate.low)
    assert shown(estimate) == "0.500"


def test_a_narrow_interval_is_shown_with_more_digits():
    assert shown((0.881, 0.8808, 0.8812)) == "0.8810 [0.8808, 0.8812]"


def test_intervals_cover_the_mean_over_problems(monkeypatch):
    monkeypatch.setattr(intervals, "RESAMPLES", 200)
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(200):
        values = rng.normal(size=(4, 1, 1)) + 0.3 * rng.normal(size=(4, 2, 2))
        _, low, high = resampled_mean(runs(values), "share")
        covered.append(low < 0 < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.04)
