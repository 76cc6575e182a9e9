"""From a table and its columns' roles to a Dataset."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from confounded_envs.data.episode_arrays import Log
from confounded_envs.data.schema import FEATURE_ROLES, Guard, Schema
from confounded_envs.support import Array, counted, warn
from confounded_envs.tables.censoring import Followed, censored_rewards
from confounded_envs.tables.copies import group_copies
from confounded_envs.tables.encode_actions import encode_actions, learn_labels, offered_actions, read_allowed
from confounded_envs.tables.encode_features import blank_mask, joined, read_features, unfamiliar_steps
from confounded_envs.tables.episodes import Order, read_groups
from confounded_envs.tables.events import read_guard
from confounded_envs.tables.follow_up import UNEVEN_ENDINGS, has_uneven_endings, note_missed_visits
from confounded_envs.tables.lost_outcomes import weigh_for_losses
from confounded_envs.tables.many_levels import with_leniencies, with_means
from confounded_envs.tables.missed_outcomes import with_absent_visits
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.read_rows import GUARD, TableRows
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import find_labels, plain
from confounded_envs.tables.stages import in_long_form
from confounded_envs.tables.switches import Design, design_of, notice
from confounded_envs.tables.table import Options, Table


def import_table(kind: type[Log], source: object, roles: Roles, like: Schema | None, options: Options) -> Log:
    if like is not None:
        like = replace(like, guards=roles.guards or like.guards)
        roles.check_agrees(like)
        roles = roles.like(like)
    table = read_table(source, [name for _, name in roles.pairs()], options)
    if like is not None and like.group and roles.group == like.group and not table.matches(like.group):
        raise ValueError(
            f"this table lacks the group column {like.group!r}: name its own with group. If its rows are independent, "
            "name a column of their ids"
        )
    table, roles = in_long_form(table, roles.with_event_value(table))
    roles = roles.checked(table)
    table = table if like is None else table.labelled_like(like)
    arguments = _arguments(table, roles, like, options)
    guard_logs = []
    if any(arguments["intake"].no_outcome):
        guard_logs = [_guard_log(kind, table, roles, arguments["schema"], each, options) for each in roles.guards]
    del table  # The text of a large file would otherwise be held while the Dataset copies its arrays.
    pa.default_memory_pool().release_unused()
    data = _assembled(kind, arguments)
    data.guard_logs = guard_logs
    for note in data.notes:
        warn(note)
    return data


def _assembled(kind: type[Log], arguments: dict[str, Any]) -> Log:
    for name in FEATURE_ROLES:
        if blocks := arguments.pop(name):
            arguments[name] = joined(blocks, blocks[0].values.shape[1])
    rows = arguments.pop("rows")
    times = arguments.pop("times")
    data = kind(arguments.pop("state", None), **arguments)
    data.table_rows = rows
    if design_of(data) is Design.DRAWN_ONCE:
        data = with_absent_visits(data, times)
        data.notes += (notice(data),)
    return data


def _guard_log(kind: type[Log], table: Table, roles: Roles, schema: Schema, guard: Guard, options: Options) -> Log:
    """The table with this guard as its outcome. A death is often the very reason that the first outcome is missing."""
    numbers = read_guard(Parser(table, [guard.name], roles.missing, options), guard.name)
    table = replace(table, frame=table.frame.assign(**{GUARD: numbers}))
    like = replace(schema, reward=GUARD, minimize=guard.better == "lower", guards=())
    like = replace(like, good=None, bad=None, event=None, event_value=None, until=None)
    return _assembled(kind, _arguments(table, roles.like(like), like, options))


def _arguments(table: Table, roles: Roles, like: Schema | None, options: Options) -> dict[str, Any]:
    """The Dataset's arguments, with the features still in blocks."""
    parser = Parser(table, roles.numeric(), roles.missing, options)
    parser.drawn = " for the policy, and drawn for the models" * (roles.gaps == "impute")
    rows = TableRows(parser, roles)
    order = rows.in_order(rows.usable)
    if roles.gaps == "complete":
        order = _without_gaps(parser, roles, like, rows, order)
    kept = order.rows

    labels, control = learn_labels(parser, roles, kept) if like is None else (like.labels, like.control)
    action = encode_actions(parser, roles.action, kept, labels)
    advice = np.where(rows.randomized[kept], -1, action)
    if roles.recommendation:
        advice = encode_actions(parser, roles.recommendation, kept, labels)
    blocks = read_features(parser, roles, like, order)
    if like is None:
        blocks["state"] = with_means(blocks, action, labels, order)
    group = read_groups(table, roles.group, roles.group_identical, order)
    if group is None:
        features = [row for role, own in blocks.items() if role != "o0" for block in own for row in block.identifying]
        outcomes = [each[kept] for each in (rows.reward, rows.event, *rows.guards)]
        group = group_copies(parser, order, features, [action, advice], outcomes)
    unit = np.repeat(np.arange(len(order.lengths)) if group is None else group, order.lengths)
    blocks["instrument"] = with_leniencies(blocks, action, ~rows.randomized[kept], unit)
    if roles.time and rows.times.comparable and order.lengths.max() > 1:
        note_missed_visits(parser, roles.time, rows.times.values, order)
    if roles.dropout is None and not rows.dropped_out.any() and has_uneven_endings(action, order.lengths):
        parser.notes.append(UNEVEN_ENDINGS)
    columns: dict[str, Any] = {role: tuple(block.column for block in own) for role, own in blocks.items()}
    schema = like or _learned(parser, replace(roles, labels=labels, control=control, **columns), rows, order, action)

    allowed = _allowed(parser, schema, order, action)
    intake, weight = weigh_for_losses(parser, schema, rows, order)
    reward = rows.reward[kept]
    survival = None
    if roles.until is not None:
        design = [block.values for own in blocks.values() for block in own]
        design.append(advice == np.arange(1, len(labels))[:, None])
        cases = Followed(reward, rows.event[kept], np.vstack(design).T, action, rows.randomized[kept], weight)
        reward, survival = censored_rewards(cases, roles.until, labels)
    truncated = rows.dropped_out[order.starts().rows]
    longest = order.lengths.max()
    return {
        **blocks,
        "action": action,
        "reward": 0.0 - reward if roles.minimize else reward,
        "recommendation": np.where(advice < 0, action, advice),
        "advised": advice >= 0,
        "randomized": rows.randomized[kept],
        "propensity": None if rows.propensity is None else rows.propensity[kept],
        "lengths": order.lengths,
        "truncated": truncated,
        "horizon": int(longest + truncated[order.lengths == longest].all()),
        "weight": weight,
        "guard": np.column_stack(rows.guards)[kept] if rows.guards else None,
        "intake": intake,
        "group": group,
        "allowed": allowed,
        "blank": blank_mask(blocks) if roles.gaps == "impute" else None,
        "unfamiliar": unfamiliar_steps(blocks["state"] + blocks["z"], order),
        "survival": survival,
        "schema": schema,
        "notes": parser.notes,
        "rows": kept,
        "times": rows.times.values[kept],
    }


def _learned(parser: Parser, roles: Roles, rows: TableRows, order: Order, action: Array) -> Schema:
    """With all else that a first table shows of its own coding, so that every later one is read alike."""
    table = parser.table
    if roles.randomized is None and rows.randomized.all():
        raise ValueError(
            "a propensity on every row would mean that every action was drawn at random. If so, say it with "
            "randomized. An estimated propensity score does not remove confounding: leave it out"
        )
    allowed = []
    for label, name in roles.allowed:
        if (place := find_labels([label], roles.labels)[0]) < 0:
            raise ValueError(f"allowed names {label!r}, which is not one of the actions {list(roles.labels)}")
        allowed.append((roles.labels[place], str(table.column(name).name)))
    if roles.good is not None:
        others = parser.labelled(roles.reward)[parser.indicator(roles.reward, roles.good) == 0]
        roles = replace(roles, good=plain(roles.good), bad=plain(others.iloc[0]) if len(others) else None)
    first_times = rows.times.values[order.starts().rows]
    return replace(
        roles.as_schema(),
        first_time=float(first_times[0]) if rows.times.comparable and np.ptp(first_times) == 0 else None,
        visits=rows.times.visits,
        randomized=roles.randomized or None,
        minimize=bool(roles.minimize),
        allowed=tuple(allowed),
        offered=offered_actions(action, order, len(roles.labels)),
        value_labels=table.labels_of(roles.names_in(table)),
        until=roles.until and float(roles.until),
        dropout=False if roles.dropout is None and rows.dropped_out.any() else roles.dropout,
        group=roles.group and str(table.column(roles.group).name),
        group_identical=bool(roles.group_identical),
    )


def _without_gaps(parser: Parser, roles: Roles, like: Schema | None, rows: TableRows, order: Order) -> Order:
    """The episodes in which no feature is missing."""
    with parser.without_notes():
        blank = blank_mask(read_features(parser, roles, like, order))
    if blank is None:
        return order
    keep = rows.usable & ~np.isin(rows.episode, rows.episode[order.rows[blank.any(axis=1)]])
    if not keep.any():
        raise ValueError("every episode has a missing value, so gaps='complete' leaves none: use gaps='impute'")
    parser.notes.append(f"left out {counted(len(order.rows) - keep.sum(), 'row')} of episodes with a missing value")
    return rows.in_order(keep)


def _allowed(parser: Parser, schema: Schema, order: Order, action: Array) -> Array | None:
    allowed = read_allowed(parser, schema, order)
    if allowed is not None and (broken := ~allowed[np.arange(len(action)), action]).any():
        first = parser.table.place(order.rows[broken.argmax()])
        parser.notes.append(f"{counted(broken.sum(), 'row')} took an action that is not allowed, first {first}")
    return allowed
