"""A wide table, with a row for each case and columns such as ``dose_1`` and ``dose_2``, as a row for each stage."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from confounded_envs.data.schema import Schema
from confounded_envs.tables.parse_numbers import is_empty
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import header_key
from confounded_envs.tables.table import Codebook, Table

CASE = "(case)"
STAGE = "(stage)"
JOINS = ("_", "", ".", " ", "-")


def in_long_form(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """As they are, unless the table is wide."""
    if not (roles.action and roles.reward) or table.matches(STAGE):
        return table, roles
    if not (stages := roles.stages or _numbered_stages(table, roles.action)):
        return table, roles
    if not any(_headers(table, roles.action, stages)):
        example = f"{roles.action}_{stages[0]}"
        raise ValueError(f"a wide table needs a column of actions for each stage, such as {example!r}")
    if roles.time not in (None, STAGE):
        raise ValueError("a wide table has a row for each case, so it takes no time column")
    names = replace(roles, episode=None, time=None).names_in(table) + ([roles.group] if roles.group else [])
    long = lengthened(table, names, stages, roles.reward, [roles.action])
    return long, replace(roles, episode=CASE, time=STAGE, stages=tuple(stages))


def stage_rows(table: Table, schema: Schema, names: Sequence[str]) -> Table:
    """A table to predict on, with a row for each stage that these columns show a case to have reached."""
    if not schema.stages or table.matches(STAGE):
        return table
    names = [name for name in names if name not in (CASE, STAGE, schema.reward)]
    return lengthened(table, names, schema.stages, schema.reward, names)


def _numbered_stages(table: Table, action: str) -> tuple[str, ...] | None:
    """The stages' numbers, if the action has a column for each and none of its own."""
    pattern = re.compile(rf"{re.escape(header_key(action))}[_. -]?(\d+)")
    found = {match[1] for header in table.frame.columns if (match := pattern.fullmatch(header_key(header)))}
    return tuple(sorted(found, key=int)) if len(found) > 1 and not table.matches(action) else None


def _headers(table: Table, name: str, stages: Sequence[str]) -> list[str | None]:
    return [next((x for join in JOINS if table.matches(x := f"{name}{join}{stage}")), None) for stage in stages]


def lengthened(table: Table, names: Sequence[str], stages: Sequence[str], reward: str, marks: Sequence[str]) -> Table:
    """A case reaches each stage up to the last in which one of ``marks`` is filled in.

    A column with no stages holds for all of them, and such a reward comes once, at the end. A stage that lacks a
    column keeps the value before it. A reward that a stage lacks is 0.
    """
    count = len(table.frame)
    own = {name: _headers(table, name, stages) for name in names}
    reached = np.zeros((len(stages), count), dtype=bool)
    for name in marks:
        for place, header in enumerate(own.get(name, ())):
            reached[: place + 1] |= header is not None and ~is_empty(table.column(header))
    reached[0] = True
    ends = reached & ~np.vstack([reached[1:], np.zeros((1, count), dtype=bool)])
    columns = {}
    labels = {}
    for name, headers in own.items():
        if not any(headers) and not table.matches(name):
            continue
        parts = []
        before = table.column(name) if table.matches(name) else pd.Series([None] * count)
        for place, header in enumerate(headers):
            before = before if header is None else table.column(header)
            part = before.reset_index(drop=True).astype(object)
            if name == reward and header is None:
                part = part.where(ends[place], 0) if not any(headers) else pd.Series([0] * count)
            parts.append(part)
        columns[name] = pd.concat(parts, ignore_index=True).infer_objects()
        labels[name] = table.value_labels(next(filter(None, headers), name))
    stage, case = np.divmod(np.arange(reached.size), count)
    frame = pd.DataFrame({**columns, CASE: case, STAGE: stage + 1}).set_axis(np.tile(table.frame.index, len(stages)))
    return replace(table, frame=frame[reached.ravel()], codebook=Codebook(labels))
