"""From cells to dates. One that could put the day or the month first is refused where that would matter."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from confounded_envs.support import Array
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import SECONDS_A_DAY, distinct
from confounded_envs.tables.spelling import text_key, tidy

DAY_OR_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
REST = r"(?P<year>\d{4}|\d\d)(?:[ :t]+(?P<clock>\d\d?:\d\d.*))?"
NAMED = [re.compile(rf"{DAY}[-/ .]*{MONTH}[-/ ,]*{REST}"), re.compile(rf"{MONTH}[-/ ]*{DAY}[-/ ,]+{REST}")]
YEAR_FIRST = re.compile(r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)(?P<rest>\D.*)?")
HALF_A_CENTURY = pd.Timedelta(days=50 * 365)


class Dates(NamedTuple):
    """``days`` count from 1970. ``format`` is the one that settled a doubt about the day and the month."""

    days: Array
    format: str | None


def holds_dates(column: pd.Series, date_format: str | None = None) -> bool:
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    cells = [tidy(cell) for cell in column.dropna().iloc[:200].tolist() if text_key(cell)]
    if cells and date_format and _all_read(pd.Series(cells), date_format):
        return True
    texts = list(map(text_key, cells))
    dates = [x for x in texts if DAY_OR_MONTH.match(x) or any(each.fullmatch(x) for each in (YEAR_FIRST, *NAMED))]
    return 2 * len(dates) > len(texts)


def read_dates(parser: Parser, column: pd.Series, only_order: bool, date_format: str | None = None) -> Dates:
    places, found = distinct(column)
    cells = pd.Series([tidy(cell) if text_key(cell) else None for cell in found], dtype=object)
    numeric = any(DAY_OR_MONTH.match(text) for text in cells.dropna())
    short_years = False
    stated = parser.date_format or date_format
    if stated and (numeric or not holds_dates(column) or _all_read(cells, stated)):
        formats = [stated]
    elif numeric:
        formats = _day_month_formats(cells.dropna())
    else:
        spelled = cells.map(_as_iso, "ignore")
        short_years = bool(spelled.dropna().str.startswith("yy").any())
        cells = spelled.str.removeprefix("yy") if short_years else spelled
        formats = ["ISO8601"]
    readings = {each: pd.to_datetime(cells, errors="coerce", utc=True, format=each) for each in formats}
    fewest = min(reading.isna().sum() for reading in readings.values())
    (chosen, dates), *others = (pair for pair in readings.items() if pair[1].isna().sum() == fewest)
    advice = (
        "is not a date: name the date format" + only_order * " or, if the times are names, list them in order as visits"
    )
    parser.refuse(column, (dates.isna() & cells.notna()).to_numpy()[places], advice)
    if others and (not only_order or (dates.rank() != others[0][1].rank()).any()):
        differs = ((dates != others[0][1]) & cells.notna()).to_numpy()
        parser.refuse(column, differs[places], "may put the day or the month first: name the date format")
    if short_years or "%y" in chosen:
        dates = _within_a_lifetime(column, dates, only_order)
    moments = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")  # Nanoseconds end in 2262.
    seconds = (moments - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return Dates(seconds[places] / SECONDS_A_DAY, None if chosen == "ISO8601" or others else chosen)


def _all_read(cells: pd.Series, date_format: str) -> bool:
    """A format is stated for a whole table, whose other dates may be written in a way that needs none."""
    return bool(pd.to_datetime(cells.dropna(), errors="coerce", utc=True, format=date_format).notna().all())


def _as_iso(text: str) -> str:
    """A date that names its month, or starts with its year. One with a year of two digits starts with yy."""
    if match := YEAR_FIRST.fullmatch(text):
        return f"{match['year']}-{int(match['month']):02}-{int(match['day']):02}{match['rest'] or ''}"
    match = next(filter(None, (each.fullmatch(text.casefold()) for each in NAMED)), None)
    if match is None:
        return text
    year = int(match["year"])
    start = str(year) if len(match["year"]) == 4 else f"yy{year + (1900 if year > 68 else 2000)}"
    clock = pd.to_datetime(match["clock"], errors="coerce", format="mixed") if match["clock"] else None
    date = f"{start}-{MONTHS.index(match['month']) + 1:02}-{int(match['day']):02}"
    return date if clock is None else text if pd.isna(clock) else f"{date} {clock:%H:%M:%S}"


def _within_a_lifetime(column: pd.Series, dates: pd.Series, only_order: bool) -> pd.Series:
    """Two digits are read as 1969 to 2068. Dates that then lie half a century after all the others go back one."""
    if not only_order:
        raise ValueError(f"column {column.name!r} has years of two digits, whose century is unknown: write all four")
    ordered = dates.dropna().sort_values()
    late = ordered[ordered.diff() > HALF_A_CENTURY]
    return dates if late.empty else dates.where(dates < late.iloc[0], dates - pd.DateOffset(years=100))


def _day_month_formats(cells: pd.Series) -> list[str]:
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
    return [mark.join([*order, year]) + suffix for order in (("%d", "%m"), ("%m", "%d"))]
