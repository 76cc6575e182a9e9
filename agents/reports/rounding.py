"""Figures with the digits that their standard errors support."""

from __future__ import annotations

import math
from dataclasses import replace

from agents.evaluation.intervals import Interval


def _places(stderr: float, value: float) -> int:
    """Decimal places for one digit of the standard error, two if it starts with 1 or 2, or three of an exact value."""
    if stderr > 0:
        places = -math.floor(math.log10(stderr / 3))
        return 0 if places == -1 else places  # A reader would take 90 for exact, and not for about 94.
    return 2 - math.floor(math.log10(abs(value))) if value else 0


def figure(interval: Interval, value: float | None = None) -> str:
    """The estimate, or another value to the same digits."""
    value = interval.value if value is None else value
    digits = _places(interval.stderr, interval.value)
    return f"{round(value, digits) + 0.0:,.{max(digits, 0)}f}" if abs(digits) <= 9 else f"{value:.3g}"


def _end(interval: Interval, end: float) -> str:
    """With one more digit if it would round to 0, as its side of 0 is the verdict."""
    is_lost = end and not round(end, _places(interval.stderr, interval.value))
    return figure(replace(interval, stderr=interval.stderr / 10) if is_lost else interval, end)


def span(interval: Interval) -> str:
    return f"{_end(interval, interval.low)} to {_end(interval, interval.high)}"


def with_span(interval: Interval) -> str:
    return f"{figure(interval)} ({span(interval)})"
