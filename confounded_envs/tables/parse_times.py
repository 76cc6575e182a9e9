"""From cells to times: numbers, dates, or the names of visits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from confounded_envs.support import Array
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_dates import read_dates
from confounded_envs.tables.parse_numbers import SECONDS_A_DAY, distinct
from confounded_envs.tables.spelling import find_labels, text_key, tidy

ARM = re.compile(r"[ _]*\(?arm[ _]\d+.*")  # REDCap ends an event's name with its arm.
NUMBERED = re.compile(r"([^\W\d_]*)[ _#]*(-?\d+(?:\.\d+)?)[ _-]*([^\W\d_]*)")
DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.44, "year": 365.25}
DAYS_IN |= {"hr": 1 / 24, "wk": 7.0, "mo": 30.44, "yr": 365.25}
LANDMARKS = {"screening": -np.inf, "baseline": 0.0, "final": np.inf, "end of study": np.inf}


class Times(NamedTuple):
    """``values`` is NaN where a time is missing. Those of dates are not ``comparable`` between tables."""

    values: Array
    comparable: bool
    visits: tuple[str, ...] | None = None


def read_times(parser: Parser, name: str, visits: Sequence[str] | None) -> Times:
    column = parser.table.column(name)
    if visits is None and not pd.api.types.is_datetime64_any_dtype(column) and parser.date_format is None:
        numbers = parser.read(name)
        if numbers.text.sum() <= np.isfinite(numbers.values).sum() and not parser.stated_order(name, ordered=True):
            return Times(parser.checked(name, numbers) * (SECONDS_A_DAY if numbers.unit else 1), comparable=True)
    places, cells = distinct(parser.labelled(name))
    names = [tidy(cell) for cell in cells if text_key(cell)]
    visits = visits or parser.stated_order(name, ordered=True) or _natural_order(names)
    if visits is None:
        return Times(read_dates(parser, parser.labelled(name), only_order=True).days, comparable=False)
    found = find_labels(cells, visits)
    absent = np.array([not text_key(cell) for cell in cells])
    parser.refuse(column, ((found < 0) & ~absent)[places], f"is not one of the visits {list(visits)}")
    return Times(np.where(absent, np.nan, found)[places], comparable=True, visits=tuple(visits))


def _natural_order(names: list[str]) -> list[str] | None:
    """The order of names such as Baseline, Week 2 and Month 3, if they show one."""
    spellings = {text_key(name): name for name in names}
    times = {}
    scales = set()
    # A hyphen straight after a word joins the two, unless another name does without it, as in Day-7 beside Day7.
    joins = not any(re.search(r"[^\W\d_][ _]?\d", ARM.sub("", key)) for key in spellings)
    for key, name in spellings.items():
        words = ARM.sub("", key).replace("_", " ")
        words = re.sub(r"(?<=[^\W\d_])(-| - )(?=-?\d)", " ", words) if joins else words
        if words in LANDMARKS:
            times[name] = LANDMARKS[words]
        elif parts := NUMBERED.fullmatch(words):
            word = (parts[1] + parts[3]).removesuffix("s")
            times[name] = float(parts[2]) * DAYS_IN.get(word, 1)
            scales.add("time" if word in DAYS_IN else word)
        else:
            return None
    several_arms = all(ARM.search(key) for key in spellings)
    distinct_times = several_arms or len(set(times.values())) == len(times)
    if any(time < 0 and re.search(r"[^\W\d_]-\d", name) for name, time in times.items()) and "time" not in scales:
        return None
    return sorted(times, key=times.__getitem__) if times and len(scales) <= 1 and distinct_times else None
