"""From a table to what a fitted policy reads of it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, warn
from confounded_envs.tables.encode_actions import encode_actions, read_allowed
from confounded_envs.tables.encode_features import encode_features, joined, unfamiliar_steps
from confounded_envs.tables.episodes import arrange, read_episodes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import Roles, declared_codes
from confounded_envs.tables.stages import CASE, STAGE, stage_rows
from confounded_envs.tables.table import Options, Table


def input_names(schema: Schema) -> list[str]:
    """The columns to look for when finding the header of a table to predict on."""
    return [name for _, name in Roles.of(schema).pairs()]


class Inputs(NamedTuple):
    """``table`` has a row for each step, and ``order`` is the position there of each of the Dataset's rows."""

    data: Dataset
    order: Array
    table: Table

    @property
    def unfamiliar(self) -> Array:
        """For each of the Dataset's rows, whether the policy would read something that training never saw."""
        return np.zeros(len(self.order), dtype=bool) if self.data.unfamiliar is None else self.data.unfamiliar

    def by_case(self, values: Array) -> Array:
        """Values in the table's order as they are or, for a wide table, as (cases, stages) with ``None`` for none."""
        if not self.table.matches(STAGE):
            return values
        case, stage = (self.table.column(name).to_numpy() for name in (CASE, STAGE))
        grid = np.full((case.max() + 1, stage.max()), None)
        grid[case, stage - 1] = values
        return grid


def import_inputs(
    source: object, schema: Schema, sequential: bool, use_z: bool, use_recommendation: bool, options: Options
) -> Inputs:
    """No row is left out.

    Besides the options of reading, ``options`` may name the ``recommendation`` and add ``missing`` codes.
    """
    options = dict(options)
    roles = Roles.of(schema)
    named = options.pop("recommendation", None)
    codes = declared_codes(options.pop("missing", None))
    table = read_table(source, input_names(schema), options)
    table = stage_rows(table, schema, [*input_names(schema), *filter(None, [named])])
    table = table.labelled_like(replace(schema, recommendation=named or schema.recommendation))
    read = [each.name for each in schema.state + (schema.z if use_z else ())]
    parser = Parser(table, [name for name in roles.numeric() if name in read], schema.missing + codes, options)

    episode, times = read_episodes(parser, roles, sequential)
    if (lost := (episode < 0) | np.isnan(times.values)).any():
        raise ValueError(f"{table.place(int(lost.argmax()))} has no episode or no time")
    order = arrange(table, episode, times.values, ~lost)
    if sequential:
        _refuse_late_starts(table, schema, times.values, order.starts().rows)

    def actions_in(name: str, optional: Array | bool) -> Array:
        actions = encode_actions(parser, name, order.rows, schema.labels)
        if (empty := (actions < 0) & ~np.asarray(optional)).any():
            raise ValueError(f"column {name!r} is empty at {table.place(order.rows[empty.argmax()])}")
        return np.maximum(actions, 0)

    advice = executed = np.zeros(len(order.rows), dtype=np.int64)
    several_steps = order.lengths.max() > 1
    if use_recommendation:
        advice = executed = actions_in(named or _advice_column(parser, schema, several_steps), optional=False)
    if several_steps and (table.matches(schema.action) or not use_recommendation):
        executed = actions_in(schema.action, optional=order.last)

    state = encode_features(parser, schema.state, "state", order, is_learned_from=False)
    z = encode_features(parser, schema.z if use_z else (), "z", order, is_learned_from=False)
    data = Dataset(
        joined(state, len(order.rows)),
        executed,
        np.zeros(len(order.rows)),
        z=joined(z, len(order.rows)),
        unfamiliar=unfamiliar_steps(state + z, order),
        recommendation=advice,
        lengths=order.lengths,
        n_actions=len(schema.labels),
        allowed=read_allowed(parser, schema, order),
    )
    for note in parser.notes:
        warn(note)
    return Inputs(data, order.rows, table)


def _refuse_late_starts(table: Table, schema: Schema, times: Array, starts: Array) -> None:
    if schema.first_time is None or not (late := starts[times[starts] != schema.first_time]).size:
        return
    own, usual = (schema.visits[int(x)] if schema.visits else f"{x:g}" for x in (times[late[0]], schema.first_time))
    raise ValueError(
        f"the episode at {table.place(late[0])} starts at time {own}, but every episode in training started at "
        f"{usual}: include its earlier rows"
    )


def _advice_column(parser: Parser, schema: Schema, several_steps: bool) -> str:
    """The column that held the advice in training. Failing that, one named recommendation."""
    table = parser.table
    trained = schema.recommendation or schema.action
    # Over several steps the action column holds what was done, so the advice may need a column of its own.
    apart = several_steps and schema.recommendation is None and "recommendation" in table.frame.columns
    names = ["recommendation", trained] if apart else [trained, "recommendation"]
    found = next((name for name in names if table.matches(name)), None)
    if found is None:
        raise ValueError(f"this policy reads the recommendation: add the column {trained!r}, or name another")
    if found != trained:
        parser.notes.append(f"{found!r} was read as the recommendation, which was {trained!r} in training")
    elif schema.recommendation is None and "recommendation" in table.frame.columns and trained != "recommendation":
        parser.notes.append(
            f"the advice was read from {trained!r}, as in training: to use the column 'recommendation', name it"
        )
    return found
