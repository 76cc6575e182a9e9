"""From cells to numbers. Whatever could be read in two ways is refused."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from confounded_envs.support import Array, check_choice
from confounded_envs.tables.spelling import MISSING_NUMBER, text_key

NUMBER = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?", re.ASCII
    )
    for decimal, group in (".,", ",.")
}
DURATION = re.compile(r"(?:([+-]?\d{1,9}) days?,? ?\+?)?(?:(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?", re.ASCII)
BOOLEANS = {"true": 1.0, "false": 0.0}
PLAINLY_MISSING = pa.array(["", "NA", "N/A", "NaN", "nan", "NULL", "null", "."])
SECONDS_A_DAY = 86_400


class Numbers(NamedTuple):
    """``values`` is NaN wherever a cell is missing or, as ``text`` marks, something else than a number."""

    values: Array
    text: Array
    unit: str | None = None


def distinct(column: pd.Series) -> tuple[Array, list[object]]:
    """Each cell's place among the distinct cells, and those. A missing one is ``None``."""
    try:
        places, cells = pd.factorize(column.astype(object) if column.dtype == np.float16 else column)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(f"column {column.name!r} holds lists or records: give it one value in each cell") from error
    found = list(cells.to_numpy()) if cells.dtype == np.float32 else cells.tolist()
    return (np.where(places < 0, len(found), places), [*found, None]) if (places < 0).any() else (places, found)


def is_empty(column: pd.Series) -> Array:
    places, cells = distinct(column)
    return np.array([not text_key(cell) for cell in cells])[places]


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of these texts can only be read with."""
    marks = set()
    for text in texts:
        if "," in text or "." in text:
            fits = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                marks.update(fits)
    return marks


def to_number(text: str, decimal: str) -> float | None:
    if text in MISSING_NUMBER:
        return np.nan
    if text in BOOLEANS:
        return BOOLEANS[text]
    if not NUMBER[decimal].fullmatch(text):
        return float(text) if text in ("inf", "-inf", "+inf", "infinity", "-infinity", "+infinity") else None
    return float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", "."))


def _to_days(cell: object, text: str) -> float | None:
    if isinstance(cell, timedelta):
        return cell.total_seconds() / SECONDS_A_DAY
    if text in MISSING_NUMBER:
        return np.nan
    if not (parts := DURATION.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in parts.groups())
    return (SECONDS_A_DAY * days + 3600 * hours + 60 * minutes + seconds) / SECONDS_A_DAY


def arrow_text(column: pd.Series) -> pa.Array | None:
    """The column as Arrow strings, if that is how it is held."""
    held = isinstance(column.dtype, pd.ArrowDtype) or getattr(column.dtype, "storage", None) == "pyarrow"
    return pa.array(column) if held and pd.api.types.is_string_dtype(column.dtype) else None


def _all_finite(text: pa.Array) -> Array | None:
    """Arrow strings as numbers, if every one that is not null is a finite number."""
    try:
        pc.cast(text[:1000], pa.float64())  # Failing is slow, so it is best done early.
        values = np.asarray(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).sum() == len(text) - text.null_count else None


def _as_written(values: Array) -> Array:
    """Short decimals that were stored in single precision, as Stata does by default: 1.1, and not 1.100000024."""
    if np.array_equal(values, np.floor(values), equal_nan=True):
        return values
    for some in (values[:200], values):
        with np.errstate(over="ignore"):
            if not np.array_equal(some.astype(np.float32), some, equal_nan=True):
                return values
        levels, places = np.unique(some, return_inverse=True)
        short = np.array([float(f"{level:.6g}") for level in levels.tolist()])
        if not np.array_equal(short.astype(np.float32), levels, equal_nan=True):
            return values
    return short[places]


class NumberReader:
    """``neighbours`` gives the other columns that have a role and may be numbers. They can show the decimal mark."""

    def __init__(
        self, decimal: str | None, delimiter: str | None, neighbours: Callable[[], Iterable[pd.Series]]
    ) -> None:
        if decimal is not None:
            check_choice("decimal mark", decimal, NUMBER)
        self.decimal = decimal
        self.delimiter = delimiter
        self.neighbours = neighbours

    def __call__(self, column: pd.Series) -> Numbers:
        none = np.zeros(len(column), dtype=bool)
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            return Numbers(_as_written(column.to_numpy(dtype=float, na_value=np.nan)), none)
        if (clean := self._clean(column)) is not None:
            return Numbers(clean, none)
        places, cells = distinct(column)
        texts = [text_key(cell) for cell in cells]
        written = [isinstance(cell, (str, bytes)) for cell in cells]
        mark = self._mark(column, list(itertools.compress(texts, written)))
        found = [to_number(text, mark if is_text else ".") for text, is_text in zip(texts, written, strict=True)]
        unit = None
        if None in found:
            days = [_to_days(cell, text) for cell, text in zip(cells, texts, strict=True)]
            if days.count(None) < found.count(None):
                found = days
                unit = "days"
        return Numbers(np.array(found, dtype=float)[places], np.array([each is None for each in found])[places], unit)

    def _clean(self, column: pd.Series) -> Array | None:
        """The fast path, for a column that holds nothing but plain numbers and gaps."""
        if (text := arrow_text(column)) is None:
            return None
        mark = self.decimal or max(decimal_marks(filter(None, text[:200].to_pylist())), default=None)
        if mark is None and pc.any(pc.match_substring(text, ".")).as_py() and self._in_doubt("."):
            return None
        if mark == ",":
            self._check_not_a_list(column, mark)
            if pc.any(pc.match_substring(text, ".")).as_py():
                return None
            text = pc.replace_substring(text, ",", ".")
        if (values := _all_finite(text)) is None:
            values = _all_finite(pc.if_else(pc.is_in(text, PLAINLY_MISSING), None, text))
        return values

    @cached_property
    def _shown_marks(self) -> set[str]:
        """The decimal marks that the first rows of the wholly numeric neighbours can only be read with."""
        marks = set()
        for column in self.neighbours():
            if not pd.api.types.is_numeric_dtype(column):
                texts = [text_key(cell) for cell in column.iloc[:2000].tolist() if isinstance(cell, str)]
                own = decimal_marks(texts)
                marks |= {mark for mark in own if all(to_number(text, mark) is not None for text in texts)}
        return marks

    def _check_not_a_list(self, column: pd.Series, mark: str) -> None:
        """Beside columns with decimal points, "1,2" is as likely two ticked boxes, if it takes few such values."""
        if mark == "," and not self.decimal and "." in self._shown_marks:
            texts = [cell for cell in column.iloc[:2000].tolist() if isinstance(cell, str) and "," in cell]
            if texts and all(re.fullmatch(r"\s*[1-9]\d?,[1-9]\d?\s*", text) for text in texts) and len(set(texts)) < 50:
                raise ValueError(
                    f"column {column.name!r} holds {texts[0]!r}, which may be a decimal or a list of answers: name the "
                    "decimal mark, or mark the column categorical"
                )

    def _in_doubt(self, mark: str) -> bool:
        """Whether ``1.234`` or ``1,234``, with this mark, could be a whole number here."""
        return mark == "," or self.delimiter == ";" or "," in self._shown_marks

    def _mark(self, column: pd.Series, texts: list[str]) -> str:
        if self.decimal:
            return self.decimal
        if marks := decimal_marks(texts):
            self._check_not_a_list(column, max(marks))
            return max(marks)
        for text in texts:
            mark = next((mark for mark in NUMBER if mark in text), None)
            if mark is None or not NUMBER[mark].fullmatch(text) or not self._in_doubt(mark):
                continue
            # Among commas, another column's "1,2" is as likely a list, and too little to turn 1.125 into 1125.
            if len(self._shown_marks) == 1 and (mark == "," or self.delimiter == ";"):
                return next(iter(self._shown_marks))
            raise ValueError(
                f"column {column.name!r} holds {text!r}, whose mark may be a decimal or a thousands separator: "
                "name the decimal mark"
            )
        return "."
