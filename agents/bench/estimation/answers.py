"""What an estimator may answer, and its scores. A refusal scores as the worst answer that it could have been."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np

from confounded_envs import Dataset, Policy
from confounded_envs.support import Array

FORMS = "a number, a tuple (value, low, high), or an object with value, low and high"
WORST_ERROR = 1.0


class Estimator(Protocol):
    def fit(self, data: Dataset) -> object: ...

    def estimate(self, policy: Policy) -> object: ...


@dataclass(frozen=True)
class Answer:
    """An estimate of one policy's value, or else the estimator's reason to give none.

    Attributes:
        low, high: a 95% interval, or ``None``.
        trusted: whether the estimator stands by that interval.
    """

    value: float | None = None
    low: float | None = None
    high: float | None = None
    trusted: bool = False
    refusal: str | None = None


def ask_estimator(estimator: Estimator, data: Dataset, policies: Sequence[Policy]) -> list[Answer]:
    """A ``ValueError`` from ``estimate`` refuses that policy. Any other error, or a malformed answer, fails the run."""
    if not all(callable(getattr(estimator, method, None)) for method in ("fit", "estimate")):
        raise TypeError(
            f"an estimator needs the methods fit(data) and estimate(policy), and {type(estimator).__name__} lacks one"
        )
    estimator.fit(data)
    answers = []
    for policy in policies:
        try:
            given = estimator.estimate(policy)
        except ValueError as error:
            answers.append(Answer(refusal=f"{type(error).__name__}: {error}"))
        else:
            answers.append(read_answer(given))
    return answers


def read_answer(given: Any) -> Answer:
    """An interval counts as trusted unless it has an attribute ``trusted`` that is false."""
    if all(hasattr(given, name) for name in ("value", "low", "high")):
        parts = [given.value, given.low, given.high]
    elif isinstance(given, tuple) and len(given) == 3:
        parts = list(given)
    else:
        return Answer(_number("value", given))
    value = _number("value", parts[0])
    if parts[1] is None and parts[2] is None:
        return Answer(value)
    low = _number("low", parts[1])
    high = _number("high", parts[2])
    if not low <= value <= high:
        raise ValueError(f"estimate(policy) must give low <= value <= high, not {value=:g}, {low=:g} and {high=:g}")
    trusted = getattr(given, "trusted", True)
    if not isinstance(trusted, (bool, np.bool_)):
        raise TypeError(f"an estimate's trusted must be True or False, not {trusted!r:.60}")
    return Answer(value, low, high, bool(trusted))


def _number(name: str, given: Any) -> float:
    if getattr(given, "shape", None) == ():
        given = given.item()
    if isinstance(given, bool) or not isinstance(given, Real):
        found = f"an array of shape {tuple(given.shape)}" if hasattr(given, "shape") else f"{given!r:.60}"
        raise TypeError(f"estimate(policy) must return {FORMS}, but its {name} is {found}")
    if math.isnan(given) or (name == "value" and math.isinf(given)):
        raise ValueError(f"estimate(policy) gave {given} as its {name}: to refuse a policy, raise a ValueError")
    return float(given)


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
