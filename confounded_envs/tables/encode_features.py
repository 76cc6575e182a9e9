"""From a table's columns to features: learning each column's encoding, and applying it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from confounded_envs.data.schema import MISSING_CATEGORY, Column
from confounded_envs.support import Array
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import Numbers, distinct
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import code_key, commonest_spellings, find_labels, label_key, plain, text_key, tidy
from confounded_envs.tables.suspicions import MAX_CATEGORIES, holds_categories, note_odd_numbers
from confounded_envs.tables.table import check_cells

RESIDUE = 1e-13  # Of a column's largest value. Anything smaller is a zero that arithmetic disturbed.


def learn_features(parser: Parser, roles: Roles, role: str, order: Order) -> tuple[tuple[Column, ...], list[Array]]:
    """The columns in a role, and a block of (features, rows) for each."""
    columns, blocks = [], []
    for name in roles.columns[role]:
        header = str(parser.table.column(name).name)
        found = None if roles.is_categorical(name) else parser.read(name)
        if found is None or holds_categories(parser, name, found):
            places, cells = _categories(parser, name, order, carry=role == "state")
            column = _category_column(parser, header, places, cells)
            blocks.append(_encode_categories(parser, column, places, cells))
        else:
            values = _values(parser, name, found, order, carry=role == "state")
            missing = np.isnan(values)
            if missing.all():
                raise ValueError(f"column {name!r} has no values")
            flagged, gaps = role == "state" and bool(missing.any()), int(missing.sum())
            column = Column(header, None, float(np.median(values[~missing])), flagged, gaps, found.unit)
            blocks.append(_encode_numbers(parser, column, values, order))
        columns.append(column)
    return tuple(columns), blocks


def encode_features(parser: Parser, columns: Sequence[Column], role: str, order: Order) -> list[Array]:
    """The blocks of columns that were learned from another table."""
    blocks = []
    for column in columns:
        carry = role == "state" and not column.flag_missing and MISSING_CATEGORY not in (column.categories or ())
        if column.categories is not None:
            blocks.append(_encode_categories(parser, column, *_categories(parser, column.name, order, carry)))
            continue
        found = parser.read(column.name)
        if found.unit and not column.unit:
            raise ValueError(f"column {column.name!r} holds durations, and held plain numbers in training")
        if found.text.any():
            found = found._replace(values=parser.numbers_or_answers(column.name), text=np.zeros_like(found.text))
        blocks.append(_encode_numbers(parser, column, _values(parser, column.name, found, order, carry), order))
    return blocks


def joined(blocks: list[Array], rows: int) -> Array:
    """(rows, features), from blocks of (features, rows). Each is let go once it is copied."""
    count = sum(map(len, blocks))
    check_cells(rows, count)
    features, start = np.empty((count, rows)), 0
    while blocks:
        block = blocks.pop(0)
        features[start : start + len(block)] = block
        start += len(block)
    return features.T


def _carried(parser: Parser, name: str, values: Array, missing: Array, order: Order) -> Array:
    """A column that is filled in only on each episode's first row holds for the whole episode."""
    later = ~order.first
    if not later.any() or not missing[later].all() or missing.all():
        return values
    parser.notes.append(f"{name!r} is given only on each episode's first row, and was carried forward")
    return np.repeat(values[order.first], order.lengths)


def _values(parser: Parser, name: str, found: Numbers, order: Order, carry: bool) -> Array:
    values = parser.checked(parser.table.column(name), found)[order.rows]
    sizes = np.abs(values)
    if np.count_nonzero(tiny := sizes <= min(RESIDUE * np.fmax.reduce(sizes), 1e-9)):
        values[tiny] = 0
    note_odd_numbers(parser, name, values)
    return _carried(parser, name, values, np.isnan(values), order) if carry else values


def _encode_numbers(parser: Parser, column: Column, values: Array, order: Order) -> Array:
    if (missing := np.isnan(values)).any():
        if column.fill is None:
            raise ValueError(f"column {column.name!r} is empty at {parser.table.place(order.rows[missing.argmax()])}")
        parser.notes.append(f"{column.name!r}: {missing.sum():,} missing, filled with the median {column.fill:g}")
        values = np.where(missing, column.fill, values)
    return np.vstack([values, missing]) if column.flag_missing else values[None]


def _categories(parser: Parser, name: str, order: Order, carry: bool) -> tuple[Array, list[Any]]:
    places, cells = distinct(parser.labelled(name).iloc[order.rows])
    if carry:
        places = _carried(parser, name, places, np.array([not text_key(cell) for cell in cells])[places], order)
    return places, cells


def _category_column(parser: Parser, name: str, places: Array, cells: list[Any]) -> Column:
    counts = np.bincount(places, minlength=len(cells))
    found = commonest_spellings(cells, counts, code_key)
    if len(found) > MAX_CATEGORIES:
        raise ValueError(
            f"column {name!r} has {len(found):,} categories; the limit is {MAX_CATEGORIES}. Group them, or leave it out"
        )
    alike = Counter(map(label_key, found.values()))
    if twins := [tidy(cell) for cell in found.values() if alike[label_key(cell)] > 1]:
        parser.notes.append(f"{name!r} has codes that are equal as numbers, which were kept apart: {sorted(twins)[:6]}")

    def shown(cell: Any) -> str:
        whole = isinstance(plain(cell), int) and alike[label_key(cell)] == 1
        return str(plain(cell)) if whole else tidy(cell)

    gaps = sum(int(count) for cell, count in zip(cells, counts, strict=True) if not text_key(cell))
    return Column(name, tuple(shown(cell) if key else MISSING_CATEGORY for key, cell in found.items()), gaps=gaps)


def _encode_categories(parser: Parser, column: Column, places: Array, cells: list[Any]) -> Array:
    categories, counts = column.categories or (), np.bincount(places, minlength=len(cells))
    named = [cell if text_key(cell) else MISSING_CATEGORY for cell in cells]
    index = find_labels(named, categories)
    if MISSING_CATEGORY in categories and (gaps := counts[index == categories.index(MISSING_CATEGORY)].sum()):
        parser.notes.append(f"{column.name!r}: {gaps:,} missing, kept as a category")
    if unseen := [tidy(named[i]) for i in np.flatnonzero((index < 0) & (counts > 0))[:20]]:
        parser.notes.append(
            f"{column.name!r}: {counts[index < 0].sum():,} row(s) with the unseen category "
            f"{', '.join(map(repr, unseen))}, read as the commonest, {categories[0]!r}"
        )
    return index[places] == np.arange(1, len(categories))[:, None]
