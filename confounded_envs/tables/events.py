"""Which times ended in the event, and what a guard counts. A coding that could mean either is refused."""

from __future__ import annotations

import re

import numpy as np

from confounded_envs.data.schema import Label
from confounded_envs.support import Array
from confounded_envs.tables.categories import meant_by
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import ANSWERS, Parser, answer_key
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.roles import split_event
from confounded_envs.tables.spelling import MISSING_NUMBER, find_labels, header_words, plain, text_key, tidy

EVENTS = {"dead", "death", "died", "deceased", "event", "failed", "failure", "relapse", "relapsed", "uncensored"}
CENSORED = {"alive", "censor", "censored", "living", "lost", "lost to follow-up", "no event", "survived"}
#: In a header, these say that 1 may mark the rows with no event.
NO_EVENT = re.compile(r"cens.*|cnsr|alive|living|survived|free")
LEAST_CODED = 10  # In fewer rows, as in a young pilot, an amount may well take only two values.


def read_events(parser: Parser, name: str, value: Label | None) -> Array:
    """1 where the event was seen, 0 where the time is censored, and NaN where that is missing."""
    places, cells = distinct(parser.labelled(name))
    known = np.array([bool(text_key(cell)) for cell in cells])
    if value is None:
        return np.where(known, _self_evident(name, cells) * 1.0, np.nan)[places]
    label = parser.table.value_labels(name).get(plain(value), value)
    seen = find_labels(cells, [label]) == 0
    is_slip = ~seen & np.array([meant_by(tidy(cell), [tidy(label)]) is not None for cell in cells])
    parser.refuse(parser.labelled(name), is_slip[places], f"may be a misspelling of {label!r}: correct it")
    if not seen.any() and not _is_yet_to_happen(label, cells):
        raise ValueError(f"{name!r} never has the value {value!r}: it has {_shown(cells)}")
    marks = np.where(known, seen * 1.0, np.nan)[places]
    refuse_missing_codes(parser, name, np.where(np.isnan(marks), np.nan, parser.read(name).values))
    return marks


def read_guard(parser: Parser, name: str) -> Array:
    """Numbers, or Yes and No. A name such as ``status=Dead`` counts the rows with that value."""
    column, value = split_event(name, parser.table)
    if value is not None:
        return read_events(parser, column, value)
    advice = f"name the value that it counts, as in '{name}=VALUE:lower:0.01'"
    if parser.is_labelled(name):
        labels = parser.labelled(name).dropna().unique().tolist()
        if len(labels) <= 2 and not set(map(answer_key, labels)) <= ANSWERS.keys() | MISSING_NUMBER:
            raise ValueError(f"the guard {name!r} has the labels {_shown(labels)}: {advice}")
    values = parser.numbers_or_answers(name, f"{advice}, ")
    refuse_missing_codes(parser, name, values)
    if codes := _two_codes(values):
        raise ValueError(f"the guard {name!r} holds only the codes {codes}: {advice}, or recode it as 1 and 0")
    return values


def _two_codes(values: Array) -> list[int]:
    """Whole numbers other than 1 and 0, if there are no others. A lone 2 is the No of 1 and 2."""
    known = values[~np.isnan(values)]
    levels = set(np.unique(known)[:3].tolist())
    is_pair = (len(levels) == 2 and levels != {0, 1}) or levels == {2}
    is_coded = is_pair and len(known) >= LEAST_CODED and all(level.is_integer() for level in levels)
    return sorted(map(int, levels)) if is_coded else []


def _is_yet_to_happen(label: Label, cells: list[object]) -> bool:
    """Whether no value in the column could be another name for this one, as in a young pilot with no death."""
    values = {answer_key(cell) for cell in cells} - {""}
    if answer_key(label) in EVENTS:
        return values <= CENSORED or (len(values) == 1 and values.isdisjoint(EVENTS))
    return len(values) <= 1


def _self_evident(name: str, cells: list[object]) -> Array:
    keys = [answer_key(cell) for cell in cells]
    values = set(keys) - {""}
    remedy = f"name the value that marks an event, as in '{name}=VALUE'"
    if values <= EVENTS | CENSORED and len(values & EVENTS) <= 1:
        return np.array([key in EVENTS for key in keys])
    if not values <= ANSWERS.keys():
        raise ValueError(f"the event {name!r} has {_shown(cells)}, and not 1 and 0 or Yes and No: {remedy}")
    if any(map(NO_EVENT.fullmatch, header_words(name))):
        raise ValueError(f"by its name, {name!r} may mark the censored rows and not the events: {remedy}")
    return np.array([ANSWERS.get(key) == 1 for key in keys])


def _shown(cells: list[object]) -> list[str]:
    return [tidy(cell) for cell in cells if text_key(cell)][:6]
