"""From the action and recommendation columns to numbered actions."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from confounded_envs.data.schema import Label, Schema
from confounded_envs.support import Array, counted
from confounded_envs.tables.categories import misspellings
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.missing_codes import RARE_ACTION, how_to_declare, refuse_missing_codes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import code_key, commonest_spellings, find_labels, label_key, plain, text_key, tidy

MAX_ACTION_LABELS = 100
MAX_STAGES = 10
ROWS_PER_OFFER = 20  # A stage that would have held this many rows of an action, and has none, did not offer it.
CONTROL_NAMES = re.compile(
    r"placebo|controls?|ctrl|sham|vehicle|none|untreated|usual( care)?|standard( of)?( care)?|soc|holdout|(no|not) .+"
)
UNKNOWN = re.compile(r"[?.]+|unk|unknown|missing|not (known|recorded)|(don.?t|do not) know")


def learn_labels(parser: Parser, roles: Roles, rows: Array) -> tuple[tuple[Label, ...], Label | None]:
    """The actions' labels, and the control's if it is not the first. A control that the user names comes first."""
    action = roles.action
    spellings = dict[str, object]()
    counts = Counter[str]()
    as_codes = roles.is_categorical(action)
    for name in filter(None, (action, roles.recommendation)):
        places, cells = distinct(parser.labelled(name).iloc[rows])
        found, totals = commonest_spellings(cells, places, code_key if as_codes else label_key)
        spellings = found | spellings
        counts += totals
    spellings.pop("", None)
    if not 2 <= len(spellings) <= MAX_ACTION_LABELS:
        raise ValueError(
            f"the action column {action!r} has {counted(len(spellings), 'distinct value')}, "
            f"and must have from 2 to {MAX_ACTION_LABELS}{parser.left_out()}"
        )
    if not as_codes:
        _refuse_slips(parser, roles, {tidy(cell): counts[key] for key, cell in spellings.items()})
    labels = _sorted_labels(list(spellings.values()))
    if roles.control is not None:
        wanted = parser.table.value_labels(action).get(plain(roles.control), roles.control)
        if (place := find_labels([wanted], labels)[0]) < 0:
            raise ValueError(f"the control {roles.control!r} is not one of the actions {labels}")
        return (labels.pop(place), *labels), None
    named = [label for label in labels if CONTROL_NAMES.fullmatch(text_key(label).replace("_", " "))]
    stated = [labels[place] for place in find_labels(parser.stated_order(action) or [], labels) if place >= 0]
    control = named[0] if len(named) == 1 else next(iter(stated), labels[0])
    return tuple(labels), None if control == labels[0] else control


def _sorted_labels(cells: list[object]) -> list[Label]:
    """As numbers if all are, and as they are spelled if two are the same number."""
    labels = [plain(cell) for cell in cells]
    if len(set(labels)) < len(labels):
        labels = [tidy(cell) for cell in cells]
    if any(isinstance(label, str) for label in labels):
        return sorted(map(str, labels), key=text_key)
    return sorted(labels)


def _refuse_slips(parser: Parser, roles: Roles, counts: dict[str, int]) -> None:
    """A misspelling or a missing code would become an action of its own."""
    action = roles.action
    slips = misspellings(counts)
    rare = RARE_ACTION * sum(counts.values())
    unknown = [x for x, count in counts.items() if UNKNOWN.fullmatch(text_key(x)) or (x == "-" and count <= rare)]
    if_real = f"If it is an action of its own, say so with --categorical {action!r} (in Python, categorical={action!r})"
    for name in filter(None, (action, roles.recommendation)):
        column = parser.labelled(name)
        places, cells = distinct(column)
        for slip, meant in slips.items():
            problem = f"may be a slip for {meant!r}: correct it. {if_real}"
            parser.refuse(column, (find_labels(cells, [slip]) == 0)[places], problem)
        problem = f"looks like a missing value. If it is, declare it with {how_to_declare(name, unknown)}. {if_real}"
        parser.refuse(column, (find_labels(cells, unknown) >= 0)[places], problem)
        numbers = np.array([np.nan if isinstance(value, str) else value for value in map(plain, cells)], dtype=float)
        refuse_missing_codes(parser, name, numbers[places], kind="action")


def encode_actions(parser: Parser, name: str, rows: Array, labels: tuple[Label, ...]) -> Array:
    """Each row's action, and -1 where the cell is blank."""
    column = parser.labelled(name)
    places, cells = distinct(column.iloc[rows])
    index = find_labels(cells, labels)
    for place in np.flatnonzero(index < 0):
        if text_key(cells[place]):
            where = parser.table.place(rows[(places == place).argmax()])
            raise ValueError(
                f"column {column.name!r} has the action {tidy(cells[place])!r} at {where}, not one of {list(labels)}"
            )
    return index[places]


def offered_actions(action: Array, order: Order, count: int) -> tuple[tuple[int, ...], ...]:
    """As ``Schema.offered``. An action is missing beyond chance if its share elsewhere would have put it there."""
    if not 1 < order.lengths.max() <= MAX_STAGES:
        return ()
    counts = np.zeros((order.lengths.max(), count))
    np.add.at(counts, (order.steps, action), 1)
    shares = counts / counts.sum(axis=1, keepdims=True)
    absent = (counts == 0) & (counts.sum(axis=1, keepdims=True) * shares.max(axis=0) >= ROWS_PER_OFFER)
    return tuple(tuple(np.flatnonzero(~row).tolist()) for row in absent) if absent.any() else ()


def read_allowed(parser: Parser, schema: Schema, order: Order) -> Array | None:
    """(rows, actions), from each stage's offer and from the user's columns."""
    if not schema.allowed and not schema.offered:
        return None
    allowed = np.ones((len(order.rows), len(schema.labels)), dtype=bool)
    for t, offered in enumerate(schema.offered):
        allowed[order.steps == t] = np.isin(np.arange(len(schema.labels)), offered)
    for label, name in schema.allowed:
        marks = parser.numbers_or_answers(name)
        unclear = np.isin(np.arange(len(marks)), order.rows) & ~np.isin(marks, (0, 1))
        parser.refuse(
            parser.table.column(name), unclear, f"must say whether {label!r} is allowed: 1 or 0, or Yes or No"
        )
        allowed[:, schema.labels.index(label)] &= marks[order.rows] == 1
    if not allowed.any(axis=1).all():
        raise ValueError(f"no action is allowed at {parser.table.place(order.rows[allowed.any(axis=1).argmin()])}")
    return allowed
