"""What a first table shows of its own coding, so that every later one is read alike."""

from __future__ import annotations

import numpy as np

from confounded_envs.data.schema import Column, Label, Schema
from confounded_envs.support import Array
from confounded_envs.tables.encode_actions import offered_actions
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.outcomes import bad_value
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_rows import TableRows
from confounded_envs.tables.roles import SINGLE_ROLES, Roles
from confounded_envs.tables.spelling import find_labels, plain
from confounded_envs.tables.table import Table


def learn_schema(
    parser: Parser,
    roles: Roles,
    rows: TableRows,
    order: Order,
    columns: dict[str, tuple[Column, ...]],
    labels: tuple[Label, ...],
    control: Label | None,
    action: Array,
) -> Schema:
    """``columns`` has those of each feature role, and ``action`` is that of each row of the ``order``."""
    table = parser.table
    if roles.randomized is None and rows.randomized.all():
        raise ValueError(
            "a propensity on every row would mean that every action was drawn at random. If so, say it with "
            "randomized. An estimated propensity score does not remove confounding: leave it out"
        )
    first_times = rows.times.values[order.starts().rows]
    return Schema(
        state=columns["state"],
        z=columns["z"],
        w=columns["w"],
        o0=columns["o0"] or columns["z"],
        instrument=columns["instrument"],
        mediator=columns["mediator"],
        **{role: getattr(roles, role) for role in SINGLE_ROLES},
        labels=labels,
        control=control,
        first_time=float(first_times[0]) if rows.times.comparable and np.ptp(first_times) == 0 else None,
        visits=rows.times.visits,
        randomized=roles.randomized or None,
        minimize=bool(roles.minimize),
        missing=roles.missing,
        gaps=roles.gaps,
        allowed=_allowed_columns(table, roles, labels),
        offered=offered_actions(action, order, len(labels)),
        value_labels=table.labels_of(roles.names_in(table)),
        good=None if roles.good is None else plain(roles.good),
        bad=None if roles.good is None else bad_value(parser, roles.reward, roles.good),
        until=roles.until and float(roles.until),
        event_value=roles.event_value,
        dropout=False if roles.dropout is None and rows.dropped_out.any() else roles.dropout,
        stages=roles.stages,
        group=roles.group and str(table.column(roles.group).name),
        group_identical=bool(roles.group_identical),
        guards=roles.guards,
    )


def _allowed_columns(table: Table, roles: Roles, labels: tuple[Label, ...]) -> tuple[tuple[Label, str], ...]:
    places = find_labels([label for label, _ in roles.allowed], labels)
    if (places < 0).any():
        raise ValueError(
            f"allowed names {roles.allowed[places.argmin()][0]!r}, which is not one of the actions {list(labels)}"
        )
    names = [str(table.column(name).name) for _, name in roles.allowed]
    return tuple((labels[place], name) for place, name in zip(places, names, strict=True))
