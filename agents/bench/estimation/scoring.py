"""One run's figures. A refusal scores as the worst answer that it could have been, so it never flatters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from agents.bench.estimation.answers import Answer
from confounded_envs.support import Array

WORST_ERROR = 1.0
#: Of a run that failed. They are those of a run that refused every policy.
WORST_FIGURES = {
    "abs_error": WORST_ERROR,
    "rank_correlation": -1.0,
    "regret": 1.0,
    "answered": 0.0,
    "answered_error": 0.0,
    "intervals": 0.0,
    "covered": 0.0,
    "trusted": 0.0,
    "trusted_covered": 0.0,
    "width": np.inf,
}


def score(answers: Sequence[Answer], true_values: Sequence[float]) -> dict[str, float]:
    """Errors, the regret and the width are in units of the range of the true values.

    The figures from ``answered`` to ``trusted_covered`` are sums divided by the number of policies, so that ratios of
    their means over runs are pooled rates.
    """
    truth = np.array(true_values)
    scale = np.ptp(truth)
    values, lows, highs = np.array([[each.value, each.low, each.high] for each in answers], dtype=float).T
    answered = ~np.isnan(values)
    has_interval = ~np.isnan(lows)
    trusted = np.array([each.trusted for each in answers])
    covered = (lows <= truth) & (truth <= highs)
    errors = np.where(answered, np.minimum(np.abs(values - truth) / scale, WORST_ERROR), WORST_ERROR)
    figures = {
        "abs_error": errors.mean(),
        "rank_correlation": _kendall_tau(values, truth),
        "regret": (truth.max() - _value_of_first_choice(values, truth)) / scale,
        "answered": answered.mean(),
        "answered_error": (errors * answered).mean(),
        "intervals": has_interval.mean(),
        "covered": covered.mean(),
        "trusted": trusted.mean(),
        "trusted_covered": (trusted & covered).mean(),
        "width": np.median(np.where(has_interval, (highs - lows) / scale, np.inf)),
    }
    return {name: float(figure) for name, figure in figures.items()}


def _kendall_tau(values: Array, truth: Array) -> float:
    """Pairs in the right order less those in the wrong one, as a share. One with a refused policy is wrong."""
    first, second = np.triu_indices(len(truth), 1)
    agreement = np.sign(values[first] - values[second]) * np.sign(truth[first] - truth[second])
    return float(np.nan_to_num(agreement, nan=-1.0).mean())


def _value_of_first_choice(values: Array, truth: Array) -> float:
    """Ties share the choice. Any refused policy might have come first."""
    refused = np.isnan(values)
    possible = list(truth[refused])
    if not refused.all():
        possible.append(truth[values == np.nanmax(values)].mean())
    return float(min(possible))
