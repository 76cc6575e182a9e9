"""From raw cells to numbers, categories and times. Whatever could be read in two ways is refused."""

from __future__ import annotations

import contextlib
import numbers
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from confounded_envs.support import Array, check_choice
from confounded_envs.tables.read_cells import Table, tidy

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat"}
#: Among numbers these mean missing too. Among text they can be real categories.
MISSING_NUMBER = MISSING | {"none", ".", "-", "--", "?", "\u2013", "\u2014"}
TRUTH = {"true": 1.0, "false": 0.0}
NUMBER = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?", re.ASCII
    )
    for decimal, group in (".,", ",.")
}
QUANTITY = re.compile(r"\(?[+-]?[$€£¥] ?[+-]?\d[\d., ]*\)?|[+-]?\d[\d., ]*(%|[$€£¥])|\d{1,4}([-/.])\d\d?\2\d{1,4}.*")
WITH_UNIT = re.compile(r"[+-]?\d[\d.,]* ?[^\W\d][\w/ ]*")
DAY_OR_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")


def text_key(cell: Any) -> str:
    """A cell as lower-case text, and "" if it is missing."""
    text = "" if cell is None or cell is pd.NA else tidy(cell).casefold().replace("\u2212", "-")
    return "" if text in MISSING else text


def _to_number(text: str, decimal: str) -> float | None:
    if text in TRUTH:
        return TRUTH[text]
    if not NUMBER[decimal].fullmatch(text):
        return float(text) if text.lstrip("+-") in ("inf", "infinity") else None
    return float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", "."))


def _decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of these texts can only be read with."""
    marks = set()
    for text in texts:
        if "," in text or "." in text:
            fits = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                marks.update(fits)
    return marks


class Parser:
    """Reads the columns of one table."""

    def __init__(self, table: Table, decimal: str | None = None, date_format: str | None = None) -> None:
        if decimal is not None:
            check_choice("decimal mark", decimal, NUMBER)
        self.table, self.decimal, self.date_format = table, decimal, date_format

    @cached_property
    def _table_marks(self) -> set[str]:
        cells = self.table.frame.head(2000).to_numpy().ravel()
        return _decimal_marks(text_key(cell) for cell in cells if isinstance(cell, str))

    def _mark(self, column: pd.Series, texts: list[str]) -> str:
        if self.decimal:
            return self.decimal
        if marks := _decimal_marks(texts):
            return max(marks)
        if len(self._table_marks) == 1:
            return next(iter(self._table_marks))
        for text in texts:
            either = all(pattern.fullmatch(text) for pattern in NUMBER.values())
            if either and ("," in text or ("." in text and self.table.delimiter == ";")):
                raise ValueError(
                    f"column {column.name!r} holds {text!r}, whose mark may be a decimal or a thousands separator: "
                    "name the decimal mark"
                )
        return "."

    def _read(self, column: pd.Series) -> tuple[Array, Array]:
        """The numbers, with NaN elsewhere, and which cells hold other text."""
        plain = self.decimal != "," and self.table.delimiter != ";"
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(column), dtype=bool)
        if plain and self.table.delimiter and "," not in self._table_marks:
            with contextlib.suppress(ValueError):
                if "_" not in "".join(column):
                    return column.to_numpy().astype(float), np.zeros(len(column), dtype=bool)
        codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
        texts = [text_key(cell) for cell in cells]
        mark = self._mark(column, [text for text, cell in zip(texts, cells, strict=True) if isinstance(cell, str)])
        found = [
            np.nan if text in MISSING_NUMBER else _to_number(text, mark if isinstance(cell, str) else ".")
            for text, cell in zip(texts, cells, strict=True)
        ]
        return np.array(found, dtype=float)[codes], np.array([value is None for value in found])[codes]

    def _refuse(self, column: pd.Series, bad: Array, problem: str) -> None:
        if bad.any():
            first = int(bad.argmax())
            raise ValueError(f"column {column.name!r}, {self.table.place(first)}: {column.iloc[first]!r} {problem}")

    def numbers(self, column: pd.Series) -> Array:
        """Floats, with NaN where a value is missing."""
        values, text = self._read(column)
        self._refuse(
            column, text, "is not a number. Correct it or, if the column holds categories, mark it categorical"
        )
        self._refuse(column, np.isinf(values), "is not finite")
        return values

    def is_text(self, column: pd.Series) -> bool:
        """Whether the column holds categories. One that is mostly numbers does not: its text is a mistake."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        values, text = self._read(column)
        if text.sum() <= np.isfinite(values).sum():
            return False
        distinct = {text_key(cell) for cell in column[text].unique()}
        quantities = sum(
            bool(QUANTITY.fullmatch(t) or (len(distinct) > 20 and WITH_UNIT.fullmatch(t))) for t in distinct
        )
        if 2 * quantities > len(distinct):
            self._refuse(column, text, "is a date or has a unit. Write plain numbers, or mark the column categorical")
        return True

    def labels(self, column: pd.Series) -> tuple[Array, dict[str, Any]]:
        """Each cell's key, "" if it is missing, and the commonest spelling of each key, the commonest key first."""
        codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
        keys = [label_key(cell) for cell in cells]
        counts = np.bincount(codes)
        totals = pd.Series(counts).groupby(np.array(keys, dtype=object)).sum().to_dict()
        spelling: dict[str, Any] = {}
        for i in sorted(range(len(keys)), key=lambda i: (-totals[keys[i]], keys[i], -counts[i], str(cells[i]))):
            spelling.setdefault(keys[i], _plain(cells[i]))
        return np.array(keys, dtype=object)[codes], spelling

    def times(self, column: pd.Series) -> tuple[Array, bool]:
        """Times as numbers, with NaN where missing, and whether they were numbers and not dates."""
        if not pd.api.types.is_datetime64_any_dtype(column) and self.date_format is None:
            if pd.api.types.is_timedelta64_dtype(column):
                return column.dt.total_seconds().to_numpy(), True
            values, text = self._read(column)
            if text.sum() <= np.isfinite(values).sum():
                return self.numbers(column), True
        cells = column.astype(object).map(lambda cell: tidy(cell) if text_key(cell) else None)
        if self.date_format:
            attempts = [{"format": self.date_format}]
        elif cells.dropna().map(lambda text: bool(DAY_OR_MONTH.match(text))).any():
            attempts = self._day_month_formats(cells.dropna())
        else:
            attempts = [{"format": "ISO8601"}]
        readings = [pd.to_datetime(cells, errors="coerce", utc=True, **attempt) for attempt in attempts]
        fewest = min(reading.isna().sum() for reading in readings)
        dates, *others = (reading for reading in readings if reading.isna().sum() == fewest)
        self._refuse(column, (dates.isna() & cells.notna()).to_numpy(), "is not a date: name the date format")
        if others:
            differs = (dates.rank() != others[0].rank()).any() & (dates != others[0]) & cells.notna()
            self._refuse(column, differs.to_numpy(), "may put the day or the month first: name the date format")
        return (dates - dates.min()).dt.total_seconds().to_numpy(), False

    @staticmethod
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


def _plain(cell: Any) -> Any:
    """A cell as a value that JSON holds."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bool):
        return cell
    if isinstance(cell, numbers.Integral):
        return int(cell)
    text = tidy(cell)
    if re.fullmatch(r"-?(0|[1-9]\d*)([.,]0{1,2}|\.0+)?", text, re.ASCII):
        return int(re.split("[.,]", text)[0])
    return float(text) if re.fullmatch(r"-?\d+\.\d+", text, re.ASCII) else text


def label_key(cell: Any) -> str:
    """What two spellings of one label share: case and spacing go, and 1.0 is 1."""
    return text_key(cell) and text_key(_plain(cell))
