"""From cells to times: numbers, dates, or the names of visits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from confounded_envs.support import Array
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import SECONDS_A_DAY, Numbers, distinct
from confounded_envs.tables.spelling import find_labels, text_key, tidy

DAY_OR_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")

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
        values, text, unit = parser.reader(column)
        if text.sum() <= np.isfinite(values).sum() and not parser.stated_order(name, ordered=True):
            values = parser.checked(column, Numbers(values, text))
            return Times(values * SECONDS_A_DAY if unit else values, comparable=True)
    places, cells = distinct(parser.labelled(name))
    names = [tidy(cell) for cell in cells if text_key(cell)]
    visits = visits or parser.stated_order(name, ordered=True) or _natural_order(names)
    if visits is None:
        return Times(_dates(parser, column), comparable=False)
    found, absent = find_labels(cells, visits), np.array([not text_key(cell) for cell in cells])
    parser.refuse(column, ((found < 0) & ~absent)[places], f"is not one of the visits {list(visits)}")
    return Times(np.where(absent, np.nan, found)[places], comparable=True, visits=tuple(visits))


def _natural_order(names: list[str]) -> list[str] | None:
    """The order of names such as Baseline, Week 2 and Month 3, if they show one."""
    spellings = {text_key(name): name for name in names}
    times, scales = {}, set()
    for key, name in spellings.items():
        words = ARM.sub("", key).replace("_", " ")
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
    return sorted(times, key=times.__getitem__) if times and len(scales) <= 1 and distinct_times else None


def _dates(parser: Parser, column: pd.Series) -> Array:
    cells = column.astype(object).map(lambda cell: tidy(cell) if text_key(cell) else None).astype(object)
    if parser.date_format:
        attempts = [{"format": parser.date_format}]
    elif any(DAY_OR_MONTH.match(text) for text in cells.dropna()):
        attempts = _day_month_formats(cells.dropna())
    else:
        attempts = [{"format": "ISO8601"}]
    readings = [pd.to_datetime(cells, errors="coerce", utc=True, **attempt) for attempt in attempts]
    fewest = min(reading.isna().sum() for reading in readings)
    dates, *others = (reading for reading in readings if reading.isna().sum() == fewest)
    advice = "is not a date: name the date format or, if the times are names, list them in order as visits"
    parser.refuse(column, (dates.isna() & cells.notna()).to_numpy(), advice)
    if others:
        differs = (dates.rank() != others[0].rank()).any() & (dates != others[0]) & cells.notna()
        parser.refuse(column, differs.to_numpy(), "may put the day or the month first: name the date format")
    return (dates - dates.min()).dt.total_seconds().to_numpy()


def _day_month_formats(cells: pd.Series) -> list[dict[str, str]]:
    date, *clock = cells.iloc[0].split(" ")
    mark = next((mark for mark in "-/." if mark in date), "/")
    year = "%Y" if len(date.split(mark)[-1]) == 4 else "%y"
    suffix = ""
    if clock:
        suffix = " %I:%M" if len(clock) > 1 else " %H:%M"
        if clock[0].count(":") == 2:
            suffix += ":%S"
        if len(clock) > 1:
            suffix += " %p"
    return [{"format": mark.join([*order, year]) + suffix} for order in (("%d", "%m"), ("%m", "%d"))]
