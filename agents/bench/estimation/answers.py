"""What an estimator is asked, and what it may answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np

from confounded_envs import Dataset, Policy

FORMS = "a number, a tuple (value, low, high), or an object with value, low and high"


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
