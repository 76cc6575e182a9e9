"""From a table's columns to features: learning each column's encoding, and applying it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from confounded_envs.data.schema import FEATURE_ROLES, MISSING_CATEGORY, Column, Schema
from confounded_envs.support import Array, counted
from confounded_envs.tables.categories import band_order, misspellings
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_dates import holds_dates, read_dates
from confounded_envs.tables.parse_numbers import Numbers, distinct
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import code_key, commonest_spellings, find_labels, label_key, plain, text_key, tidy
from confounded_envs.tables.suspicions import MAX_CATEGORIES, holds_categories
from confounded_envs.tables.table import check_cells

LEAST_NAMES = 20  # A policy stores the categories, so these would give people away.
RESIDUE = 1e-13  # Of a column's largest value. Anything smaller is a zero that arithmetic disturbed.


class Block(NamedTuple):
    """One column's (features, rows), the rows in which it was missing, and those that hold what training never saw.

    ``level`` numbers each row's category.
    """

    column: Column
    values: Array
    missing: Array
    unseen: Array
    level: Array | None = None

    @property
    def identifying(self) -> Array:
        """Features that are equal only where the cells are."""
        return self.level[None] if self.column.levels and self.level is not None else self.values


def read_features(parser: Parser, roles: Roles, like: Schema | None, order: Order) -> dict[str, list[Block]]:
    """The blocks of each feature role."""
    blocks = {}
    for role in FEATURE_ROLES:
        own = order.starts() if role == "o0" else order
        if like is None:
            blocks[role] = [_learn_column(parser, roles, each.name, role, own) for each in getattr(roles, role)]
        else:
            blocks[role] = encode_features(parser, getattr(roles, role), role, own)
        if role in ("state", "o0") or not blocks[role]:
            continue
        if all(not block.column.levels and (block.values == block.values[:, :1]).all() for block in blocks[role]):
            what = f"{'proxy' if role in ('z', 'w') else role} {blocks[role][0].column.name!r}"
            raise ValueError(f"the {what} never varies{parser.left_out()}, so it can identify nothing")
    # A proxy or an instrument stays valid when two of its categories are merged, and a mediator does not.
    for block in blocks["mediator"]:
        if block.column.categories:
            cells = parser.labelled(block.column.name)
            unseen = np.isin(np.arange(len(cells)), order.rows[block.unseen & ~block.missing])
            parser.refuse(cells, unseen, "is a value of the mediator that training never saw")
    return blocks


def blank_mask(blocks: dict[str, list[Block]]) -> Array | None:
    """As ``Dataset.blank``."""
    own = [block for role, some in blocks.items() if role != "o0" for block in some]
    if not any(block.missing.any() for block in own):
        return None
    return np.vstack([np.broadcast_to(block.missing, block.values.shape) for block in own]).T


def _learn_column(parser: Parser, roles: Roles, name: str, role: str, order: Order) -> Block:
    cells = parser.table.column(name)
    header = str(cells.name)
    carry = None if role == "state" else False
    date_format = None
    found = None if roles.is_categorical(name) else parser.read(name)
    if found is not None and found.text.any() and holds_dates(cells, parser.date_format):
        found, date_format = _dates(parser, name, None)
    if found is None or holds_categories(parser, name, found):
        places, labels, carried = _categories(parser, name, order, carry)
        column = _category_column(parser, header, role, places, labels, carried)
        return _encode_categories(parser, column, places, labels)
    values, carried = _values(parser, name, found, order, carry)
    known = values[~np.isnan(values)]
    if not len(known):
        raise ValueError(f"column {name!r} has no values")
    gaps = len(values) - len(known)
    median = float(np.median(known, overwrite_input=True))
    column = Column(header, None, median, role == "state" and gaps > 0, gaps, found.unit, False, carried, date_format)
    return _encode_numbers(parser, replace(column, is_flag=bool(np.isin(known, (0, 1)).all())), values, order)


def encode_features(
    parser: Parser, columns: Sequence[Column], role: str, order: Order, is_learned_from: bool = True
) -> list[Block]:
    """The blocks of columns whose encoding came from another table. To predict, odd numbers need not be refused."""
    blocks = []
    for column in columns:
        had_gaps = column.flag_missing or MISSING_CATEGORY in (column.categories or ())
        carry = column.carried or (None if role == "state" and not had_gaps else False)
        if column.categories is not None:
            blocks.append(_encode_categories(parser, column, *_categories(parser, column.name, order, carry)[:2]))
            continue
        found = (
            _dates(parser, column.name, column.date_format)[0] if column.unit == "date" else parser.read(column.name)
        )
        if found.unit and not column.unit:
            raise ValueError(f"column {column.name!r} holds durations, and held plain numbers in training")
        if found.text.any():
            found = found._replace(values=_answers(parser, column), text=np.zeros_like(found.text))
        values = _values(parser, column.name, found, order, carry, is_learned_from)[0]
        blocks.append(_encode_numbers(parser, column, values, order))
    return blocks


def _answers(parser: Parser, column: Column) -> Array:
    """Yes and No, for a column that held numbers."""
    values = parser.numbers_or_answers(column.name)
    if column.is_flag is False:
        raise ValueError(f"column {column.name!r} holds Yes and No, and held other numbers than 0 and 1 in training")
    if column.is_flag is None:
        parser.notes.append(f"{column.name!r} held numbers in training, so Yes was read as 1 and No as 0")
    return values


def _dates(parser: Parser, name: str, date_format: str | None) -> tuple[Numbers, str | None]:
    days, date_format = read_dates(parser, parser.labelled(name), False, date_format)
    return Numbers(days, np.zeros(len(days), dtype=bool), "date"), date_format


def joined(blocks: Sequence[Block], rows: int) -> Array:
    """(rows, features)."""
    check_cells(rows, sum(len(block.values) for block in blocks))
    return np.vstack([np.empty((0, rows)), *(block.values for block in blocks)]).T


def unfamiliar_steps(blocks: Sequence[Block], order: Order) -> Array | None:
    """As ``Dataset.unfamiliar``. A policy reads the whole history, so an episode stays so from its first such step."""
    if not any(block.unseen.any() for block in blocks):
        return None
    unseen = np.any([block.unseen for block in blocks], axis=0)
    so_far = np.cumsum(unseen)
    return so_far > np.repeat((so_far - unseen)[order.first], order.lengths)


def _carried(
    parser: Parser, name: str, values: Array, missing: Array, order: Order, carry: bool | None
) -> tuple[Array, bool]:
    """An episode's first value in its later gaps. With ``carry`` of ``None``, only if no later row is filled in."""
    later = ~order.first
    if carry is None:
        carry = bool(later.any() and missing[later].all() and not missing.all())
    if carry and (missing & later).any():
        parser.notes.append(f"{name!r} is given only on each episode's first row, and was carried forward")
        values = np.where(missing, np.repeat(values[order.first], order.lengths), values)
    return values, carry


def _values(
    parser: Parser, name: str, found: Numbers, order: Order, carry: bool | None, is_learned_from: bool = True
) -> tuple[Array, bool]:
    values = parser.checked(name, found)[order.rows]
    sizes = np.abs(values)
    if np.count_nonzero(tiny := sizes <= min(RESIDUE * np.fmax.reduce(sizes), 1e-9)):
        values[tiny] = 0
    if is_learned_from:
        refuse_missing_codes(parser, name, values, order.rows, kind="amount")
    return _carried(parser, name, values, np.isnan(values), order, carry)


def _encode_numbers(parser: Parser, column: Column, values: Array, order: Order) -> Block:
    missing = np.isnan(values)
    unseen = np.zeros(len(values), dtype=bool)
    if column.is_flag and (unseen := ~missing & (values != 0) & (values != 1)).any():
        _note_unseen(parser, column, unseen, f"a value other than 0 and 1, such as {values[unseen][0]:g}")
    if missing.any():
        if column.fill is None:
            raise ValueError(f"column {column.name!r} is empty at {parser.table.place(order.rows[missing.argmax()])}")
        if column.gaps or column.flag_missing:
            parser.notes.append(
                f"{column.name!r}: {missing.sum():,} missing, filled with the median {column.fill:g}{parser.drawn}"
            )
        else:
            _note_unseen(parser, column, missing, "a missing value")
            unseen |= missing
        values = np.where(missing, column.fill, values)
    return Block(column, np.vstack([values, missing]) if column.flag_missing else values[None], missing, unseen)


def _note_unseen(parser: Parser, column: Column, rows: Array, what: str) -> None:
    parser.notes.append(f"{column.name!r}: {counted(rows.sum(), 'row')} with {what}, which training never saw")


def _categories(parser: Parser, name: str, order: Order, carry: bool | None) -> tuple[Array, list[object], bool]:
    places, cells = distinct(parser.labelled(name).iloc[order.rows])
    missing = np.array([not text_key(cell) for cell in cells])[places]
    places, carry = _carried(parser, name, places, missing, order, carry)
    return places, cells, carry


def _category_column(parser: Parser, name: str, role: str, places: Array, cells: list[object], carried: bool) -> Column:
    found, totals = commonest_spellings(cells, places, code_key)
    are_many = len(found) > MAX_CATEGORIES
    if are_many and role not in ("state", "instrument"):
        raise ValueError(
            f"column {name!r} has {len(found):,} categories; the limit is {MAX_CATEGORIES}, except in the state and "
            "for an instrument. Group them, or leave it out"
        )
    alike = Counter(map(label_key, found.values()))
    if twins := [tidy(cell) for cell in found.values() if alike[label_key(cell)] > 1]:
        parser.notes.append(f"{name!r} has codes that are equal as numbers, which were kept apart: {sorted(twins)[:6]}")
    if len(totals) >= LEAST_NAMES and 2 * sum(count == 1 for count in totals.values()) > len(places):
        raise ValueError(f"column {name!r} has another value in most rows, as a name or an id has: leave it out")
    spellings = {} if are_many else {tidy(cell): totals[key] for key, cell in found.items() if key}
    for slip, meant in misspellings(spellings).items():
        parser.notes.append(f"{name!r} has {slip!r} beside {meant!r}, which were kept apart: correct any misspelling")

    def shown(cell: object) -> str:
        whole = isinstance(plain(cell), int) and alike[label_key(cell)] == 1
        return str(plain(cell)) if whole else tidy(cell)

    categories = tuple(shown(cell) if key else MISSING_CATEGORY for key, cell in found.items())
    if are_many:
        return Column(name, categories, gaps=totals[""], carried=carried, levels=len(categories))
    return Column(name, categories, gaps=totals[""], carried=carried, bands=band_order(categories))


def _encode_categories(parser: Parser, column: Column, places: Array, cells: list[object]) -> Block:
    categories = column.categories or ()
    counts = np.bincount(places, minlength=len(cells))
    named = [cell if text_key(cell) else MISSING_CATEGORY for cell in cells]
    index = find_labels(named, categories)
    if column.levels:
        return _encode_many(column, index[places], places, cells)
    if MISSING_CATEGORY in categories and (gaps := counts[index == categories.index(MISSING_CATEGORY)].sum()):
        parser.notes.append(f"{column.name!r}: {gaps:,} missing, kept as a category{parser.drawn}")
    unseen = (index < 0)[places]
    if names := [tidy(named[i]) for i in np.flatnonzero((index < 0) & (counts > 0))[:20]]:
        _note_unseen(parser, column, unseen, f"the unseen category {', '.join(map(repr, names))}")
    missing = np.array([not text_key(cell) for cell in cells])[places]
    features = index[places] == np.arange(1, len(categories))[:, None]
    if column.bands:
        features = np.vstack([features, np.array([column.place_of(x) for x in categories])[index.clip(0)[places]]])
    return Block(column, features, missing, unseen, index[places])


def _encode_many(column: Column, place: Array, places: Array, cells: list[object]) -> Block:
    """Means and leniencies are worked out once the actions are known."""
    if (place >= 0).all():
        return by_means(column, place, place)
    level = np.unique([code_key(cell) for cell in cells], return_inverse=True)[1][places]
    return by_means(column, place, level)


def by_means(column: Column, place: Array, level: Array) -> Block:
    """A new category is nothing unusual where there are so many. Its ``place`` is -1, and it gets the last mean."""
    features = np.reshape([np.array(values)[place] for _, values in column.means], (-1, len(place)))
    none = np.zeros(len(place), dtype=bool)
    return Block(column, features, none, none, level)
