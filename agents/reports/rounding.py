"""Figures with the digits that their standard errors support."""

from __future__ import annotations

import math

from agents.evaluation.intervals import Interval


def places(stderr: float, value: float) -> int:
    """Decimal places for one digit of the standard error, two if it starts with 1 or 2, or three of an exact value."""
    if stderr > 0:
        return -math.floor(math.log10(stderr / 3))
    return 2 - math.floor(math.log10(abs(value))) if value else 0


def rounded(value: float, digits: int) -> str:
    if not -9 <= digits <= 9:
        return f"{value:.3g}"
    return f"{round(value, digits) + 0.0:,.{max(digits, 0)}f}"


def figure(interval: Interval, value: float | None = None) -> str:
    """The estimate, or another value to the same digits."""
    return rounded(interval.value if value is None else value, places(interval.stderr, interval.value))


def span(interval: Interval) -> str:
    return f"{figure(interval, interval.low)} to {figure(interval, interval.high)}"
