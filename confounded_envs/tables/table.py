"""A table as it was stored: raw cells, and what the file says about them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, SupportsIndex, TypeAlias

import pandas as pd

from confounded_envs.data.schema import FEATURE_ROLES, Label, Schema
from confounded_envs.support import suggest
from confounded_envs.tables.spelling import header_key, label_key, plain, text_key, tidy

MAX_CELLS = 500_000_000
FORMATS = "CSV, TSV, Parquet, xlsx, Stata, SPSS or SAS"
HEADER_ROWS = 50  # How far down the header may be.
#: How to read a file: any of ``encoding``, ``delimiter``, ``sheet``, ``decimal`` and ``date_format``.
Options: TypeAlias = Mapping[str, str | None]


@dataclass(frozen=True)
class Codebook:
    """What a Stata, SPSS or SAS file holds besides its cells, each by column.

    Attributes:
        labels: the label of each labelled value.
        missing: its own missing codes: ranges ``{"lo": ..., "hi": ...}`` in SPSS, and letters in Stata and SAS.
        titles: the variable labels.
        formats: Stata's or SPSS's own display formats, which say what numbers are dates.
    """

    labels: dict[str, dict[Label, str]] = field(default_factory=dict)
    missing: dict[str, list[Any]] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)
    formats: dict[str, str] = field(default_factory=dict)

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

    def value_labels(self, name: str) -> dict[Label, str]:
        """A label that two codes share, or that spells a code with no label, gets its own code after it."""
        labels = self.codebook.labels.get(self._stored(name).name, {})
        if not labels:
            return labels
        present = self.column(name).dropna().unique().tolist()
        keys = Counter(label_key(labels.get(cell, cell)) for cell in present)
        return {code: text if keys[label_key(text)] < 2 else f"{text} ({plain(code)})" for code, text in labels.items()}

    def labels_of(self, names: Sequence[str]) -> tuple[tuple[str, tuple[tuple[Label, str], ...]], ...]:
        """As ``Schema.value_labels``."""
        found = {str(self.column(name).name): self.value_labels(name) for name in names if self.codebook.labels}
        return tuple(
            (name, tuple((plain(x), y) for x, y in labels.items())) for name, labels in found.items() if labels
        )

    def labelled_like(self, schema: Schema) -> Table:
        """With the value labels that training had: added to a column of its bare codes, or dropped if it had none."""
        trained = {name: dict(pairs) for name, pairs in schema.value_labels}
        labels = dict(self.codebook.labels)
        named = {column.name: column.categories for role in FEATURE_ROLES for column in getattr(schema, role)}
        named |= dict.fromkeys(filter(None, (schema.action, schema.recommendation)), schema.labels)
        if schema.recommendation and schema.action in trained:
            trained.setdefault(schema.recommendation, trained[schema.action])
        for name in {*named, *trained}:
            if len(self.matches(name)) != 1 or not (trained.get(name) or self.value_labels(name)):
                continue
            header = self._stored(name).name
            own = trained.get(name, {})
            cells = [cell for cell in self.column(name).dropna().unique().tolist() if text_key(cell)]
            if header not in labels and not (own and {text_key(cell) for cell in cells} & _words(own)):
                labels[header] = {cell: own[plain(cell)] for cell in cells if plain(cell) in own}
            elif (
                not own
                and (known := named[name])
                and _knows(known, cells) > _knows(known, map(labels[header].get, cells))
            ):
                del labels[header]
        return replace(self, codebook=replace(self.codebook, labels=labels))

    def place(self, position: SupportsIndex) -> str:
        return f"{self.unit} {self.frame.index[position]}"


def _words(labels: dict[Label, str]) -> set[str]:
    """The labels that cannot be taken for a code."""
    return {text_key(text) for text in labels.values()} - {text_key(code) for code in labels}


def _knows(known: Sequence[object], cells: Iterable[object]) -> int:
    """How many of the cells are spelled as one of the known values. A label such as Yes is not the code 1."""
    return len({text_key(plain(cell)) for cell in cells if cell is not None} & {text_key(each) for each in known})


def check_cells(rows: int, columns: int, most: int = MAX_CELLS) -> None:
    if rows * columns > most:
        raise ValueError(f"the table has {rows:,} rows of {columns:,} columns, and the limit is {most:,} cells")


def is_filled(cells: Sequence[object]) -> bool:
    return any(cell is not None and str(cell).strip() for cell in cells)


def skipped_notes(unit: str, above: int, empty: int) -> list[str]:
    counts = {"above the header": above, "empty": empty}
    return [f"skipped {count:,} {unit}(s): {why}" for why, count in counts.items() if count]


def find_header(rows: Sequence[Sequence[object]], keys: set[str]) -> tuple[tuple[int, int], int]:
    """The best header's score, which is how many of the keys it has and then how many cells, and its place."""
    headers = [[header_key(cell) for cell in row if is_filled([cell])] for row in rows[:HEADER_ROWS]]
    scores = [(len(keys.intersection(cells)), len(cells)) for cells in headers] or [(0, 0)]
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
