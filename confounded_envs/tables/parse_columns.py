"""Reads the columns of one table as numbers or as labels, with its value labels and the declared missing codes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from confounded_envs.support import Array
from confounded_envs.tables.parse_numbers import NumberReader, Numbers, arrow_text, distinct
from confounded_envs.tables.spelling import MISSING_NUMBER, code_key, header_key, label_key, plain, tidy
from confounded_envs.tables.table import Table

ANSWERS = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0}
ANSWERS |= {"1": 1.0, "0": 0.0, "checked": 1.0, "unchecked": 0.0}


class Parser:
    """``numeric`` names the columns that have a role and may be numbers. No other bears on how one is read."""

    def __init__(
        self, table: Table, numeric: list[str], missing: Sequence[tuple[str | None, str]], options: dict[str, Any]
    ) -> None:
        self.table, self.missing, self.date_format = table, missing, options.get("date_format")
        self.notes = list(table.notes)
        self.reader = NumberReader(
            options.get("decimal"),
            table.delimiter,
            lambda: (table.column(name) for name in numeric if len(table.matches(name)) == 1),
        )

    def refuse(self, column: pd.Series, bad: Array, problem: str) -> None:
        if bad.any():
            first = int(bad.argmax())
            shown = column.iloc[first : first + 1].tolist()[0]
            raise ValueError(f"column {column.name!r}, {self.table.place(first)}: {shown!r:.80} {problem}")

    def _codes(self, name: str) -> list[Any]:
        """The declared missing codes of a column, and the values that have one as their label."""
        codes = [code for column, code in self.missing if column is None or header_key(column) == header_key(name)]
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
        return bool(labels) and bool(_blanked(self.table.column(name), self._codes(name)).dropna().isin(labels).all())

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

    def checked(self, column: pd.Series, found: Numbers, advice: str = "Correct it") -> Array:
        self.refuse(column, found.text, f"is not a number. {advice}")
        self.refuse(column, np.isinf(found.values), "is not finite")
        return found.values

    def numbers(self, name: str) -> Array:
        """Floats, with NaN where a value is missing."""
        return self.checked(self.table.column(name), self.read(name), "Correct it, or declare it as missing")

    def numbers_or_answers(self, name: str) -> Array:
        """The same, or 1 and 0 for a column of Yes and No."""
        found = self.read(name)
        if found.text.any() or self.is_labelled(name):
            places, cells = distinct(self.labelled(name))
            keys = [label_key(cell) for cell in cells]
            if all(key in ANSWERS or key in MISSING_NUMBER for key in keys):
                return np.array([ANSWERS.get(key, np.nan) for key in keys])[places]
            if ANSWERS.keys() & set(keys) and not np.isfinite(found.values).any():
                other = np.array([key not in ANSWERS and key not in MISSING_NUMBER for key in keys])[places]
                self.refuse(self.labelled(name), other, "is neither Yes nor No. Correct it, or declare it as missing")
        advice = "This column takes numbers, or Yes and No: recode it, or declare that value as missing"
        return self.checked(self.table.column(name), found, advice)


def _blanked(column: pd.Series, codes: list[Any]) -> pd.Series:
    if not codes:
        return column
    if (text := arrow_text(column)) is not None and all(isinstance(plain(code), str) for code in codes):
        lowered = pc.utf8_lower(pc.utf8_trim_whitespace(text))
        return column.mask(np.asarray(pc.is_in(lowered, pa.array([tidy(code).lower() for code in codes]))))
    places, cells = distinct(column)
    keys = set(map(label_key, codes))
    return column.mask(np.array([label_key(cell) in keys for cell in cells])[places])
