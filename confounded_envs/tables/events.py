"""Which times ended in the event, however a table says so."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from confounded_envs.support import Array
from confounded_envs.tables.parse_columns import ANSWERS, NUMBERING, Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.spelling import find_labels, header_key, label_key, plain, text_key, tidy

EVENTS = {"dead", "death", "died", "deceased", "event", "failed", "failure", "relapse", "relapsed", "uncensored"}
CENSORED = {"alive", "censor", "censored", "living", "lost", "lost to follow-up", "no event", "survived"}


def read_events(parser: Parser, name: str, value: Any) -> Array:
    """1 where the event was seen, 0 where the time is censored, and NaN where that is missing."""
    places, cells = distinct(parser.labelled(name))
    known = np.array([bool(text_key(cell)) for cell in cells])
    if value is not None:
        label = parser.table.value_labels(name).get(plain(value), value)
        seen = find_labels(cells, [label]) == 0
        if not seen.any():
            parser.notes.append(f"{name!r} never has the value {value!r}, so no event was seen")
    else:
        seen = _unnamed(parser, name, cells)
    return np.where(known, seen * 1.0, np.nan)[places]


def implied_event_value(parser: Parser, name: str) -> int | None:
    """2, where events are coded 1 and 2. A later table that has only ones could not show that."""
    keys = {label_key(cell) for cell in distinct(parser.labelled(name))[1]}
    return 2 if keys - {""} == {"1", "2"} else None


def read_guard(parser: Parser, name: str) -> Array:
    """Numbers, Yes and No, or words such as Dead and Alive."""
    places, cells = distinct(parser.labelled(name))
    keys = [label_key(cell) for cell in cells]
    if not any(keys) or not set(keys) <= EVENTS | CENSORED | {""}:
        return parser.numbers_or_answers(name)
    parser.notes.append(f"{name!r} was read as 1 for an event, such as a death, and 0 for none")
    return np.array([key in EVENTS if key else np.nan for key in keys], dtype=float)[places]


def _unnamed(parser: Parser, name: str, cells: list[Any]) -> Array:
    keys = [label_key(NUMBERING.sub("", cell) if isinstance(cell, str) else cell) for cell in cells]
    values = set(keys) - {""}
    remedy = f"name the value that marks an event, as in '{name}=VALUE'"
    if values <= EVENTS | CENSORED:
        return np.array([key in EVENTS for key in keys])
    if values == {"1", "2"}:
        parser.notes.append(f"{name!r} holds 1 and 2, which were read as censored and as the event. If not, {remedy}")
        return np.array([key == "2" for key in keys])
    marks = [ANSWERS.get(key) for key in keys]
    if any(mark is None and key for mark, key in zip(marks, keys, strict=True)):
        shown = [tidy(cell) for cell in cells if text_key(cell)][:6]
        raise ValueError(
            f"the event {name!r} must be 1 or Yes where it was seen, and 0 or No where not: it has {shown}. Or {remedy}"
        )
    if header_key(name) in ("cnsr", "censored"):
        parser.notes.append(f"{name!r} was read by its name, with 1 for censored and 0 for the event. If not, {remedy}")
        return np.array([mark == 0 for mark in marks])
    if re.search("cens", header_key(name)):
        parser.notes.append(f"{name!r} was read with 1 for the event. If 1 means censored, {remedy}")
    return np.array([mark == 1 for mark in marks])
