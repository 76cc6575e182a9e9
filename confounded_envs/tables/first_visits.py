"""A table of visits, for a policy that picks one arm at the first visit and holds it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from confounded_envs.data.schema import Schema
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.episodes import arrange, read_episodes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.stages import stage_rows
from confounded_envs.tables.table import Options, Table


def at_first_visits(source: object, schema: Schema, options: Options) -> Table:
    """With each row replaced by its episode's first. A table without episodes or times has a case in each row."""
    reading = {name: value for name, value in options.items() if name not in ("recommendation", "missing")}
    table = stage_rows(read_table(source, input_names(schema), reading), schema, input_names(schema))
    if not (schema.episode and schema.time and table.matches(schema.episode) and table.matches(schema.time)):
        return table
    episode, times = read_episodes(Parser(table, [], schema.missing, reading), Roles.of(schema))
    order = arrange(table, episode, times.values, (episode >= 0) & ~np.isnan(times.values))
    first = np.arange(len(episode))
    first[order.rows] = np.repeat(order.starts().rows, order.lengths)
    frame = table.frame.iloc[first].set_axis(table.frame.index)
    time = table.column(schema.time)
    return replace(table, frame=frame.assign(**{str(time.name): time.to_numpy()}))


def has_later_visits(table: Table, schema: Schema) -> bool:
    return bool(schema.episode and table.matches(schema.episode) and table.column(schema.episode).duplicated().any())
