"""A table as it was stored: raw cells, and what the file says about them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from confounded_envs.support import suggest
from confounded_envs.tables.spelling import header_key, tidy

MAX_CELLS = 500_000_000
FORMATS = "CSV, TSV, Parquet, xlsx, Stata, SPSS or SAS"
HEADER_ROWS = 50  # How far down the header may be.


@dataclass(frozen=True)
class Codebook:
    """What a Stata, SPSS or SAS file holds besides its cells, each by column.

    Attributes:
        labels: the label of each labelled value.
        missing: its own missing codes: ranges ``{"lo": ..., "hi": ...}`` in SPSS, and letters in Stata and SAS.
        titles: the variable labels.
    """

    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing: dict[str, list[Any]] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)

    def without_missing(self, cells: pd.Series) -> pd.Series:
        for code in self.missing.get(cells.name, ()):
            hit = cells.between(code["lo"], code["hi"]) if isinstance(code, dict) else cells == code
            cells = cells.mask(hit).infer_objects()
        return cells


@dataclass
class Table:
    """The frame's index numbers each ``unit`` (a line or a row) as the user would. Only text has a ``delimiter``."""

    frame: pd.DataFrame
    unit: str = "row"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    codebook: Codebook = field(default_factory=Codebook)
    byte_order_mark: bool = False

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, header in enumerate(self.frame.columns):
            places[header_key(header)].append(place)
        return dict(places)

    def matches(self, name: str) -> list[int]:
        alike = self._places.get(header_key(name), [])
        return [place for place in alike if tidy(self.frame.columns[place]) == tidy(name)] or alike

    def _stored(self, name: str) -> pd.Series:
        found = self.matches(name)
        if not found:
            raise ValueError(f"the table has no column {name!r}; {suggest(tidy(name), map(tidy, self.frame.columns))}")
        if len(found) > 1:
            raise ValueError(f"the table has {len(found)} columns named {name!r}: rename all but one")
        return self.frame.iloc[:, found[0]]

    def column(self, name: str) -> pd.Series:
        cells = self._stored(name)
        return self.codebook.without_missing(cells).rename(tidy(cells.name))

    def value_labels(self, name: str) -> dict[Any, str]:
        return self.codebook.labels.get(self._stored(name).name, {})

    def place(self, position: Any) -> str:
        return f"{self.unit} {self.frame.index[position]}"


def check_cells(rows: int, columns: int, most: int = MAX_CELLS) -> None:
    if rows * columns > most:
        raise ValueError(f"the table has {rows:,} rows of {columns:,} columns, and the limit is {most:,} cells")


def is_filled(cells: Sequence[Any]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in cells)


def skipped_notes(unit: str, above: int, empty: int) -> list[str]:
    counts = {"above the header": above, "empty": empty}
    return [f"skipped {count:,} {unit}(s): {why}" for why, count in counts.items() if count]


def _header_score(row: Sequence[Any], keys: set[str]) -> tuple[int, int]:
    cells = [header_key(cell) for cell in row if cell is not None and str(cell).strip()]
    return len(keys.intersection(cells)), len(cells)


def find_header(rows: Sequence[Sequence[Any]], keys: set[str]) -> tuple[tuple[int, int], int]:
    """The best header's score and its place."""
    scores = [_header_score(row, keys) for row in rows[:HEADER_ROWS]] or [(0, 0)]
    if not max(scores)[0]:
        return max(scores), next(i for i, score in enumerate(scores) if 2 * score[1] >= max(scores)[1])
    return max(scores), scores.index(max(scores))


@contextmanager
def unreadable(path: Path, kind: str) -> Iterator[None]:
    """Another library's reader may raise anything at a damaged file."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error!s:.200}. Tables are {FORMATS}") from error
