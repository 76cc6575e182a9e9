"""Reads the columns of one table as numbers or as labels, with its value labels and the declared missing codes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from confounded_envs.data.schema import Label
from confounded_envs.support import Array
from confounded_envs.tables.parse_numbers import NumberReader, Numbers, arrow_text, distinct
from confounded_envs.tables.spelling import (
    MISSING_NUMBER,
    code_key,
    find_labels,
    header_key,
    label_key,
    plain,
    text_key,
    tidy,
)
from confounded_envs.tables.table import Options, Table

ANSWERS = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0}
ANSWERS |= {"1": 1.0, "0": 0.0, "checked": 1.0, "unchecked": 0.0}
REAL = re.compile(r"not (-?\d+(?:\.\d+)?)")
NUMBERING = re.compile(r"^\s*[\[(]?\d+\s*[\]).:=-]?\s*(?=[^\W\d])")  # As in "1. Yes".


def answer_key(cell: object) -> str:
    return label_key(NUMBERING.sub("", cell) if isinstance(cell, str) else cell)


class Parser:
    """``numeric`` names the columns that have a role and may be numbers. No other bears on how one is read."""

    def __init__(
        self, table: Table, numeric: list[str], missing: Sequence[tuple[str | None, str]], options: Options
    ) -> None:
        self.table = table
        self.missing = missing
        self.date_format = options.get("date_format")
        self.notes = list(table.notes)
        self.drawn = ""  # What a note of missing values adds, where models will draw them.
        self.reader = NumberReader(
            options.get("decimal"),
            table.delimiter,
            lambda: (table.column(name) for name in numeric if len(table.matches(name)) == 1),
        )

    @contextmanager
    def without_notes(self) -> Iterator[None]:
        """For reading columns that are read again, and noted then."""
        before = len(self.notes)
        yield
        del self.notes[before:]

    def left_out(self) -> str:
        """For a message whose cause may be the rows that are gone."""
        notes = [note for note in self.notes if note.startswith("left out")]
        return f" in the rows kept ({'; '.join(notes)})" if notes else ""

    def refuse(self, column: pd.Series, bad: Array, problem: str) -> None:
        if bad.any():
            first = int(bad.argmax())
            shown = column.iloc[first : first + 1].tolist()[0]
            raise ValueError(f"column {column.name!r}, {self.table.place(first)}: {shown!r:.80} {problem}")

    def _declared(self, name: str) -> list[str]:
        return [code for column, code in self.missing if column is None or header_key(column) == header_key(name)]

    def real_values(self, name: str) -> list[float]:
        """Those that look like missing codes, and that the user has said are none."""
        return [float(found[1]) for code in self._declared(name) if (found := REAL.fullmatch(code))]

    def _codes(self, name: str) -> list[Label]:
        """The declared missing codes of a column, and the values that have one as their label."""
        codes: list[Label] = [code for code in self._declared(name) if not REAL.fullmatch(code)]
        keys = set(map(code_key, codes))
        return codes + [value for value, label in self.table.value_labels(name).items() if code_key(label) in keys]

    def labelled(self, name: str) -> pd.Series:
        """The cells, with all declared codes blanked, and value labels in place of values."""
        column = _blanked(self.table.column(name), self._codes(name))
        if labels := self.table.value_labels(name):
            return column.astype(object).map(lambda cell: labels.get(cell, cell))
        return column

    def is_labelled(self, name: str) -> bool:
        """Whether every value has a label."""
        labels = self.table.value_labels(name)
        if not labels or 2 * sum(plain(code) == plain(text) for code, text in labels.items()) > len(labels):
            return False  # Labels that spell their own numbers, as an age's do, leave it a number.
        return bool(_blanked(self.table.column(name), self._codes(name)).dropna().isin(labels).all())

    def stated_order(self, name: str, ordered: bool = False) -> list[str] | None:
        """The order that value labels or a categorical type give the values, if it is not merely the alphabet's."""
        kind = self.table.column(name).dtype
        if self.is_labelled(name):
            labels = self.table.value_labels(name)
            return [tidy(labels[value]) for value in sorted(labels, key=lambda value: (isinstance(value, str), value))]
        if isinstance(kind, pd.CategoricalDtype) and (kind.ordered or not ordered):
            names = [tidy(category) for category in kind.categories]
            return names if kind.ordered or names != sorted(names) else None
        return None

    def read(self, name: str) -> Numbers:
        """The numbers, as far as the cells are numbers."""
        codes = [plain(code) for code in self._codes(name)]
        found = self.reader(_blanked(self.table.column(name), [code for code in codes if isinstance(code, str)]))
        if numbers := np.array([code for code in codes if not isinstance(code, str)], dtype=float).tolist():
            declared = np.isin(found.values, numbers + np.array(numbers, dtype=np.float32).tolist())
            return found._replace(values=np.where(declared, np.nan, found.values))
        return found

    def checked(self, name: str, found: Numbers, advice: str = "Correct it") -> Array:
        column = self.table.column(name)
        self.refuse(column, found.text, f"is not a number. {advice}")
        self.refuse(column, np.isinf(found.values), "is not finite")
        return found.values

    def numbers(self, name: str) -> Array:
        """Floats, with NaN where a value is missing."""
        return self.checked(name, self.read(name), "Correct it, or declare it as missing")

    def indicator(self, name: str, good: Label, bad: Label | None = None) -> Array:
        """1 where a column of two values has the good one, by its label or its code, and otherwise 0.

        If the ``bad`` one is known, either may be absent, and no other may take its place.
        """
        places, cells = distinct(self.labelled(name))
        values = list({label_key(cell): cell for cell in cells if text_key(cell)}.values())
        codes = {text_key(plain(code)): text for code, text in self.table.value_labels(name).items()}
        wanted = good if text_key(good) in map(text_key, values) else codes.get(text_key(plain(good)), good)
        is_good = find_labels(cells, [wanted]) == 0
        is_known = np.array([bool(text_key(cell)) for cell in cells], dtype=bool)
        if bad is not None:
            is_other = is_known & ~is_good & (find_labels(cells, [bad]) < 0)
            remedy = f"is neither {good!r} nor {bad!r}. Correct it, or declare it as missing"
            self.refuse(self.labelled(name), is_other[places], remedy)
        elif len(values) > 2 or not is_good.any():
            shown = [tidy(cell) for cell in values[:6]]
            raise ValueError(
                f"good={good!r} must be one of two values of {name!r}, which has {shown}: declare any other as missing"
            )
        return np.where(is_known, is_good * 1.0, np.nan)[places]

    def numbers_or_answers(self, name: str, option: str = "") -> Array:
        """As ``numbers``, or 1 and 0 for a column of Yes and No."""
        found = self.read(name)
        if found.text.any() or self.is_labelled(name):
            places, cells = distinct(self.labelled(name))
            keys = [answer_key(cell) for cell in cells]
            if all(key in ANSWERS or key in MISSING_NUMBER for key in keys):
                return np.array([ANSWERS.get(key, np.nan) for key in keys])[places]
            worded = self.is_labelled(name) and {"0", "1"} <= set(keys)
            if worded or (ANSWERS.keys() & set(keys) and not np.isfinite(found.values).any()):
                other = np.array([key not in ANSWERS and key not in MISSING_NUMBER for key in keys])[places]
                self.refuse(self.labelled(name), other, "is neither Yes nor No. Correct it, or declare it as missing")
        advice = f"This column takes numbers, or Yes and No: {option}recode it, or declare that value as missing"
        return self.checked(name, found, advice)


def _blanked(column: pd.Series, codes: list[Label]) -> pd.Series:
    if not codes:
        return column
    if (text := arrow_text(column)) is not None and all(isinstance(plain(code), str) for code in codes):
        lowered = pc.utf8_lower(pc.utf8_trim_whitespace(text))
        return column.mask(np.asarray(pc.is_in(lowered, pa.array([tidy(code).lower() for code in codes]))))
    places, cells = distinct(column)
    keys = set(map(label_key, codes))
    return column.mask(np.array([label_key(cell) in keys for cell in cells])[places])
