"""From a table to what a fitted policy reads of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, warn
from confounded_envs.tables.encode_actions import encode_actions
from confounded_envs.tables.encode_features import encode_features, joined
from confounded_envs.tables.episodes import arrange, read_episodes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import Roles, declared_codes


def input_names(schema: Schema) -> list[str]:
    """The columns to look for when finding the header of a table to predict on."""
    return [name for _, name in Roles.of(schema).pairs()]


def import_inputs(
    source: Any, schema: Schema, sequential: bool, use_z: bool, use_recommendation: bool, options: dict[str, Any]
) -> tuple[Dataset, Array]:
    """The Dataset, with no row left out, and the table position of each of its rows.

    Besides the options of reading, ``options`` may name the ``recommendation`` and add ``missing`` codes.
    """
    options, roles = dict(options), Roles.of(schema)
    named, codes = options.pop("recommendation", None), declared_codes(options.pop("missing", None))
    table = read_table(source, input_names(schema), options)
    read = roles.columns["state"] + (roles.columns["z"] if use_z else [])
    parser = Parser(table, [name for name in roles.numeric() if name in read], schema.missing + codes, options)

    episode, times = read_episodes(parser, roles, sequential)
    if (lost := (episode < 0) | np.isnan(times.values)).any():
        raise ValueError(f"{table.place(int(lost.argmax()))} has no episode or no time")
    order = arrange(table, episode, times.values, ~lost)
    starts = order.starts().rows
    if (
        sequential
        and schema.first_time is not None
        and (late := starts[times.values[starts] != schema.first_time]).size
    ):
        own, usual = (
            schema.visits[int(time)] if schema.visits else f"{time:g}"
            for time in (times.values[late[0]], schema.first_time)
        )
        raise ValueError(
            f"the episode at {table.place(late[0])} starts at time {own}, but every episode in training started at "
            f"{usual}: include its earlier rows"
        )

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

    data = Dataset(
        joined(encode_features(parser, schema.state, "state", order), len(order.rows)),
        executed,
        np.zeros(len(order.rows)),
        z=joined(encode_features(parser, schema.z if use_z else (), "z", order), len(order.rows)),
        recommendation=advice,
        lengths=order.lengths,
        n_actions=len(schema.labels),
    )
    if parser.notes:
        warn("; ".join(parser.notes))
    return data, order.rows


def _advice_column(parser: Parser, schema: Schema, several_steps: bool) -> str:
    """The column that held the advice in training. Any other is read only with a warning."""
    table, trained = parser.table, schema.recommendation or schema.action
    # Over several steps the action column holds what was done, so the advice may need a column of its own.
    apart = several_steps and schema.recommendation is None and "recommendation" in table.frame.columns
    names = ["recommendation", trained] if apart else [trained, "recommendation", schema.action]
    found = next((name for name in names if table.matches(name)), None)
    if found is None:
        raise ValueError(f"this policy reads the recommendation: add the column {trained!r}")
    if found != trained:
        parser.notes.append(f"{found!r} was read as the recommendation, which was {trained!r} in training")
    elif schema.recommendation is None and "recommendation" in table.frame.columns and trained != "recommendation":
        parser.notes.append(
            f"the advice was read from {trained!r}, as in training: to use the column 'recommendation', name it"
        )
    return found
