"""Which rows of a table form an episode, in what order, and which episodes form a group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from confounded_envs.support import Array, cell_index
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.parse_times import Times, read_times
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import text_key, tidy
from confounded_envs.tables.table import Table


@dataclass(frozen=True)
class Order:
    """The positions of some rows in their table, by episode and time, and the episodes' lengths."""

    rows: Array
    lengths: Array

    @property
    def steps(self) -> Array:
        """The place of each of ``rows`` in its episode."""
        return np.arange(len(self.rows)) - np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)

    @cached_property
    def first(self) -> Array:
        return self.steps == 0

    @property
    def last(self) -> Array:
        return np.roll(self.first, -1)

    def starts(self) -> Order:
        return Order(self.rows[self.first], np.ones_like(self.lengths))

    def per_episode(self, table: Table, values: Array, what: str) -> Array:
        """``values`` has one for each row of the table. An episode's later rows must repeat its first, or be NaN."""
        values = values[self.rows]
        own = np.repeat(values[self.first], self.lengths)
        if (bad := np.isnan(own) | ((values != own) & ~np.isnan(values))).any():
            raise ValueError(
                f"{what} is missing, or changes within an episode, at {table.place(self.rows[bad.argmax()])}"
            )
        return values[self.first]


def identifiers(column: pd.Series) -> Array:
    """A number for each distinct id, by first appearance, and -1 where it is missing. Ids are compared exactly."""
    places, cells = distinct(column)
    return pd.factorize(np.array([tidy(cell) if text_key(cell) else None for cell in cells], dtype=object))[0][places]


def read_episodes(parser: Parser, roles: Roles, sequential: bool = True) -> tuple[Array, Times]:
    """Each row's episode, or -1, and its time."""
    count = len(parser.table.frame)
    if not sequential or roles.episode is None or roles.time is None:
        return np.arange(count), Times(np.zeros(count), comparable=False)
    return identifiers(parser.table.column(roles.episode)), read_times(parser, roles.time, roles.visits)


def arrange(table: Table, episode: Array, time: Array, keep: Array) -> Order:
    rows = np.lexsort((time, episode))
    rows = rows[keep[rows]]
    repeated = np.flatnonzero((np.diff(episode[rows]) == 0) & (np.diff(time[rows]) == 0))
    if len(repeated):
        first, second = (table.place(row) for row in rows[repeated[0] : repeated[0] + 2])
        raise ValueError(f"{first} and {second} have the same episode and the same time")
    return Order(rows, np.unique(episode[rows], return_counts=True)[1])


def read_groups(table: Table, group: str | None, identical: bool, order: Order) -> Array | None:
    if group is not None and identical:
        raise ValueError("give a group column or group identical rows, not both")
    if identical:
        if order.lengths.max() > 1:
            raise ValueError("identical rows can be grouped only in a one-step table")
        codes = np.column_stack([identifiers(table.frame.iloc[order.rows, i]) for i in range(table.frame.shape[1])])
        return cell_index(codes[:, codes.max(axis=0) < len(order.rows) - 1])
    if group is None:
        return None
    labels = identifiers(table.column(group))
    return order.per_episode(table, np.where(labels < 0, np.nan, labels), f"the group {group!r}")
