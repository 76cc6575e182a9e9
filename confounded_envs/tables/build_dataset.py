"""From a table and its columns' roles to a Dataset."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from confounded_envs.data.dataset import Dataset
from confounded_envs.data.schema import FEATURE_ROLES, Schema
from confounded_envs.support import Array, warn
from confounded_envs.tables.encode_actions import encode_actions, is_blank, learn_labels
from confounded_envs.tables.encode_features import encode_features, joined, learn_features
from confounded_envs.tables.episodes import Order, arrange, read_episodes, read_groups
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import SINGLE_ROLES, Roles
from confounded_envs.tables.suspicions import note_odd_numbers


def import_table(
    source: Any, roles: Roles, like: Schema | None, group: str | None, group_identical: bool, options: dict[str, Any]
) -> Dataset:
    if like is not None:
        roles = replace(Roles.of(like), missing=like.missing + roles.missing)
    table = read_table(source, [name for _, name in roles.pairs()], options)
    roles.check(table)
    arguments = _arguments(Parser(table, roles.numeric(), roles.missing, options), roles, like, group, group_identical)
    del table  # The text of a large file would otherwise be held while the Dataset copies its arrays.
    pa.default_memory_pool().release_unused()
    for name in ("observation", "z", "w", "o0", "instrument", "mediator"):
        if blocks := arguments.pop(name):
            arguments[name] = joined(blocks, blocks[0].shape[1])
    data = Dataset(arguments.pop("observation", None), **arguments)
    if data.notes:
        warn("; ".join(data.notes))
    return data


def _arguments(
    parser: Parser, roles: Roles, like: Schema | None, group: str | None, group_identical: bool
) -> dict[str, Any]:
    """The Dataset's arguments, with the features still in blocks."""
    table = parser.table
    headers: dict[str, Any] = {role: table.column(name).name for role, name in roles.pairs() if role in SINGLE_ROLES}
    episode, times = read_episodes(parser, roles)
    randomized, propensity = _randomisation(parser, roles)
    reward = parser.numbers_or_answers(headers["reward"])
    note_odd_numbers(parser, headers["reward"], reward)

    gaps = {"episode": episode < 0, "time": np.isnan(times.values), "action": is_blank(parser, headers["action"])}
    timed = arrange(table, episode, times.values, ~gaps["episode"] & ~gaps["time"])
    reward, decides = _final_outcomes(parser, headers["reward"], reward, gaps["action"], timed)
    gaps = {"reward": np.isnan(reward), **gaps}
    if "recommendation" in headers:
        gaps["recommendation"] = is_blank(parser, headers["recommendation"]) & ~randomized
    weight = _weights(parser, headers["weight"]) if "weight" in headers else None
    if weight is not None:
        gaps["weight"] = np.isin(np.arange(len(weight)), timed.starts().rows) & ~(weight > 0)
    keep = _complete(parser, episode, {headers.get(role): gap & decides for role, gap in gaps.items()}, decides)
    order = arrange(table, episode, times.values, keep)
    rows, starts = order.rows, order.starts()

    labels, control = learn_labels(parser, roles, rows) if like is None else (like.labels, like.control)
    action = encode_actions(parser, headers["action"], rows, labels)
    advice = np.where(randomized[rows], -1, action)
    if "recommendation" in headers:
        advice = encode_actions(parser, headers["recommendation"], rows, labels)

    columns: dict[str, Any] = {}
    features = {}
    for role in FEATURE_ROLES:
        own = starts if role == "o0" else order
        if like is None:
            columns[role], features[role] = learn_features(parser, roles, role, own)
        else:
            columns[role] = getattr(like, role)[: len(roles.columns[role])]
            features[role] = encode_features(parser, columns[role], role, own)
        if (
            role not in ("state", "o0")
            and columns[role]
            and all((block == block[:, :1]).all() for block in features[role])
        ):
            kind = "proxy" if role in ("z", "w") else role
            raise ValueError(f"the {kind} {columns[role][0].name!r} never varies, so it can identify nothing")

    first_times = times.values[starts.rows]
    schema = like or Schema(
        **{**columns, "o0": columns["o0"] or columns["z"], **headers},
        labels=labels,
        first_time=float(first_times[0]) if times.comparable and np.ptp(first_times) == 0 else None,
        randomized=roles.randomized or None,
        visits=times.visits,
        control=control,
        minimize=bool(roles.minimize),
        missing=roles.missing,
    )
    return {
        "observation": features.pop("state"),
        **features,
        "action": action,
        "reward": 0.0 - reward[rows] if roles.minimize else reward[rows],
        "recommendation": np.where(advice < 0, action, advice),
        "advised": advice >= 0,
        "randomized": randomized[rows],
        "propensity": None if propensity is None else propensity[rows],
        "lengths": order.lengths,
        "weight": None if weight is None else order.per_episode(table, weight, f"the weight {headers['weight']!r}"),
        "group": read_groups(table, group, group_identical, order),
        "schema": schema,
        "notes": parser.notes,
    }


def _randomisation(parser: Parser, roles: Roles) -> tuple[Array, Array | None]:
    """Which rows are randomised, and their propensities, with NaN where one is not known."""
    table, name = parser.table, roles.one("propensity")
    chances = None if name is None else parser.numbers(name)
    if isinstance(roles.randomized, str):
        marks = parser.numbers_or_answers(roles.randomized)
        parser.refuse(
            table.column(roles.randomized), ~np.isin(np.nan_to_num(marks), (0, 1)), "must be 1 or 0, or Yes or No"
        )
        if blanks := int(np.isnan(marks).sum()):
            parser.notes.append(f"{roles.randomized!r}: {blanks:,} missing, read as not randomised")
        randomized = marks == 1
    elif chances is None or roles.randomized:
        randomized = np.full(len(table.frame), bool(roles.randomized))
    else:
        randomized = ~np.isnan(chances)
    if name is None or chances is None:
        return randomized, None
    impossible = randomized & ((chances <= 0) | (chances > 1))
    parser.refuse(
        table.column(name), impossible, "is not the chance of the action drawn: it must be above 0, and at most 1"
    )
    return randomized, np.where(randomized, chances, np.nan)


def _weights(parser: Parser, name: str) -> Array:
    weight = parser.numbers(name)
    parser.refuse(parser.table.column(name), weight < 0, "is a negative weight")
    return weight


def _final_outcomes(parser: Parser, name: str, reward: Array, no_action: Array, order: Order) -> tuple[Array, Array]:
    """The rewards, and which rows are decisions, where an outcome may be given only on each episode's last row.

    If those rows have no action, they are visits that only measure the outcome of the decision before.
    """
    decides = np.ones(len(reward), dtype=bool)
    earlier, last = order.rows[~order.last], order.rows[order.last]
    if not len(earlier) or not np.isnan(reward[earlier]).all():
        return reward, decides
    parser.notes.append(f"{name!r} is given only on each episode's last row, so the earlier steps earn 0")
    reward = reward.copy()
    reward[earlier] = 0
    closing = np.flatnonzero(order.last & ~order.first)
    if no_action[last].all():
        reward[order.rows[closing - 1]] = reward[order.rows[closing]]
        decides[order.rows[closing]] = False
        parser.notes.append("those last rows have no action, so each outcome goes to the decision before it")
    return reward, decides


def _complete(parser: Parser, episode: Array, gaps: dict[Any, Array], decides: Array) -> Array:
    """The decisions of episodes that lack nothing essential. ``gaps`` marks, by column, the rows that do."""
    broken = np.any(list(gaps.values()), axis=0)
    keep = decides & ~np.isin(episode, episode[broken])
    for name, gap in gaps.items():
        if gap.any():
            first = parser.table.place(gap.argmax())
            parser.notes.append(f"left out {gap.sum():,} row(s) with no {name!r}, first {first}")
    if others := int((decides & ~keep & ~broken).sum()):
        parser.notes.append(f"left out {others:,} more row(s) of the same episodes")
    if not keep.any():
        raise ValueError(f"no usable row remains: {'; '.join(parser.notes)}")
    return keep
