"""From a table and its columns' roles to a Dataset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from confounded_envs.data.dataset import Dataset
from confounded_envs.data.schema import Column, Schema
from confounded_envs.support import Array, cell_index, check_choice, warn
from confounded_envs.tables.parse_columns import Parser, label_key, text_key
from confounded_envs.tables.read_cells import Table, header_key, read_table, tidy

MAX_CATEGORIES = 200
MAX_ACTION_LABELS = 100
MISSING_CATEGORY = "(missing)"
FEATURE_ROLES = ("state", "z", "w", "o0")
SINGLE_ROLES = ("action", "reward", "recommendation", "episode", "time")
Names = str | Sequence[str]


def _listed(names: Names | None) -> list[str]:
    return [] if names is None else [str(name) for name in ([names] if np.isscalar(names) else names)]


@dataclass(frozen=True)
class Roles:
    state: Names
    z: Names
    w: Names
    o0: Names
    action: str | None
    reward: str | None
    recommendation: str | None
    episode: str | None
    time: str | None
    categorical: Names = ()

    @classmethod
    def of(cls, schema: Schema) -> Roles:
        state, z, w, o0 = ([column.name for column in getattr(schema, role)] for role in FEATURE_ROLES)
        single = {role: getattr(schema, role) for role in SINGLE_ROLES}
        return cls(state=state, z=z, w=w, o0=[] if o0 == z else o0, **single)

    def pairs(self) -> list[tuple[str, str]]:
        return [(role, name) for role in FEATURE_ROLES + SINGLE_ROLES for name in _listed(getattr(self, role))]

    def check(self, table: Table) -> None:
        if self.action is None or self.reward is None:
            raise ValueError("name the action column and the reward column")
        if (self.episode is None) != (self.time is None):
            raise ValueError("a sequential table needs both an episode column and a time column")
        seen: dict[str, str] = {}
        for role, name in self.pairs():
            header = str(table.column(name).name)
            if header in seen:
                raise ValueError(f"column {header!r} is given twice, as {seen[header]} and as {role}: give it one role")
            seen[header] = role
        for name in _listed(self.categorical):
            table.column(name)


def open_table(source: Any, wanted: list[str], options: dict[str, Any]) -> Parser:
    for name in options:
        check_choice("option", name, ("encoding", "delimiter", "sheet", "decimal", "date_format"))
    table = read_table(source, wanted, options.get("encoding"), options.get("delimiter"), options.get("sheet"))
    return Parser(table, options.get("decimal"), options.get("date_format"))


def import_table(
    source: Any, roles: Roles, like: Schema | None, group: str | None, group_identical: bool, options: dict[str, Any]
) -> Dataset:
    roles = roles if like is None else Roles.of(like)
    parser = open_table(source, [name for _, name in roles.pairs()], options)
    table, notes = parser.table, list(parser.table.notes)
    roles.check(table)
    single = {role: table.column(name) for role, name in roles.pairs() if role in SINGLE_ROLES}
    reward = parser.numbers(single["reward"])
    choices: dict[str, Any] = {
        role: parser.labels(single[role]) for role in ("action", "recommendation") if role in single
    }
    episode, time, numbered = _episodes(parser, roles.episode, roles.time)
    gaps = {"reward": np.isnan(reward), "episode": episode < 0, "time": np.isnan(time)}
    gaps |= {role: keys == "" for role, (keys, _) in choices.items()}
    order, lengths = _arrange(table, episode, time, _complete(table, episode, gaps, single, notes))
    starts = order[np.cumsum(lengths) - lengths]
    labels = _action_labels(single["action"], choices) if like is None else like.labels
    categorical = {header_key(name) for name in _listed(roles.categorical)}
    columns, arrays = {}, {}
    for role in FEATURE_ROLES:
        rows, names = starts if role == "o0" else order, _listed(getattr(roles, role))
        learned = (_learn(parser, name, rows, header_key(name) in categorical, role == "state") for name in names)
        columns[role] = tuple(learned) if like is None else getattr(like, role)[: len(names)]
        arrays[role] = _encode(parser, columns[role], rows, notes)
    for role in ("z", "w"):
        if columns[role] and not np.ptp(arrays[role], axis=0).any():
            raise ValueError(f"the proxy {columns[role][0].name!r} never varies, so it says nothing about U")
    headers: dict[str, Any] = {role: column.name for role, column in single.items()}
    first_time = float(time[starts[0]]) if numbered and np.ptp(time[starts]) == 0 else None
    described: dict[str, Any] = {**columns, "o0": columns["o0"] or columns["z"], **headers}
    actions = {role: _numbered(single[role], keys[order], labels) for role, (keys, _) in choices.items()}
    data = Dataset(
        arrays["state"],
        actions["action"],
        reward[order],
        z=arrays["z"],
        w=arrays["w"],
        o0=arrays["o0"] if columns["o0"] else None,
        recommendation=actions.get("recommendation"),
        lengths=lengths,
        group=_groups(table, group, group_identical, order, lengths),
        schema=like or Schema(**described, labels=labels, first_time=first_time),
        notes=notes,
    )
    if notes:
        warn("; ".join(notes))
    return data


def input_names(schema: Schema) -> list[str]:
    """The columns to look for when finding the header of a table to predict on."""
    return [name for _, name in Roles.of(schema).pairs()] + ["recommendation"]


def import_inputs(
    source: Any, schema: Schema, sequential: bool, use_z: bool, use_recommendation: bool, options: dict[str, Any]
) -> tuple[Dataset, Array]:
    """What a policy reads of a table, with no row left out, and the table position of each of the Dataset's rows."""
    parser = open_table(source, input_names(schema), options)
    table, notes = parser.table, list(parser.table.notes)
    episode, time, _ = _episodes(parser, *((schema.episode, schema.time) if sequential else (None, None)))
    if (lost := (episode < 0) | np.isnan(time)).any():
        raise ValueError(f"{table.place(int(lost.argmax()))} has no episode or no time")
    order, lengths = _arrange(table, episode, time, np.ones(len(episode), dtype=bool))
    starts, last = order[np.cumsum(lengths) - lengths], np.cumsum(lengths) - 1
    if sequential and schema.first_time is not None and (late := starts[time[starts] != schema.first_time]).size:
        raise ValueError(
            f"the episode at {table.place(late[0])} starts at time {time[late[0]]:g}, but every episode in training "
            f"started at {schema.first_time:g}: include its earlier rows"
        )

    def read_actions(names: list[str | None], optional: Array) -> Array:
        found = next((name for name in names if name and table.matches(name)), None)
        if found is None:
            raise ValueError(f"this policy reads the recommendation: add the column {names[0] or names[-1]!r}")
        if names[0] not in (None, found):
            notes.append(f"there is no column {names[0]!r}, so {found!r} was read as the recommendation")
        keys = parser.labels(table.column(found))[0][order]
        keys[optional[keys[optional] == ""]] = label_key(schema.labels[0])
        if (keys == "").any():
            raise ValueError(f"column {found!r} is empty at {table.place(order[(keys == '').argmax()])}")
        return _numbered(table.column(found), keys, schema.labels)

    advice = executed = np.zeros(len(order), dtype=np.int64)
    if use_recommendation:
        advice = executed = read_actions([schema.recommendation, "recommendation", schema.action], last[:0])
    if lengths.max() > 1 and (table.matches(schema.action) or not use_recommendation):
        table.column(schema.action)
        executed = read_actions([schema.action], last)
    data = Dataset(
        _encode(parser, schema.state, order, notes),
        executed,
        np.zeros(len(order)),
        z=_encode(parser, schema.z if use_z else (), order, notes),
        recommendation=advice,
        lengths=lengths,
        n_actions=len(schema.labels),
    )
    if notes:
        warn("; ".join(notes))
    return data, order


def _identifiers(column: pd.Series) -> Array:
    """A number for each distinct id, by first appearance, and -1 where it is missing. Ids are compared exactly."""
    codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
    return pd.factorize(np.array([tidy(cell) if text_key(cell) else None for cell in cells], dtype=object))[0][codes]


def _episodes(parser: Parser, episode: str | None, time: str | None) -> tuple[Array, Array, bool]:
    n = len(parser.table.frame)
    if episode is None or time is None:
        return np.arange(n), np.zeros(n), False
    return _identifiers(parser.table.column(episode)), *parser.times(parser.table.column(time))


def _complete(table: Table, episode: Array, gaps: dict[str, Array], single: dict[str, Any], notes: list[str]) -> Array:
    """The rows of episodes that lack nothing essential."""
    broken = np.any(list(gaps.values()), axis=0)
    keep = ~np.isin(episode, episode[broken])
    for role, gap in gaps.items():
        if gap.any():
            notes.append(
                f"left out {gap.sum():,} row(s) with no {single[role].name!r}, first {table.place(gap.argmax())}"
            )
    if others := int((~keep & ~broken).sum()):
        notes.append(f"left out {others:,} more row(s) of the same episodes")
    if not keep.any():
        raise ValueError(f"no usable row remains: {'; '.join(notes)}")
    return keep


def _arrange(table: Table, episode: Array, time: Array, keep: Array) -> tuple[Array, Array]:
    """The kept rows by episode and time, and the episodes' lengths."""
    order = np.lexsort((time, episode))
    order = order[keep[order]]
    repeated = np.flatnonzero((np.diff(episode[order]) == 0) & (np.diff(time[order]) == 0))
    if len(repeated):
        first, second = (table.place(row) for row in order[repeated[0] : repeated[0] + 2])
        raise ValueError(f"{first} and {second} have the same episode and the same time")
    return order, np.unique(episode[order], return_counts=True)[1]


def _action_labels(column: pd.Series, choices: dict[str, tuple[Array, dict[str, Any]]]) -> tuple[Any, ...]:
    spellings = {key: label for _, found in reversed(choices.values()) for key, label in found.items() if key}
    if not 2 <= len(spellings) <= MAX_ACTION_LABELS:
        raise ValueError(
            f"the action column {column.name!r} has {len(spellings):,} distinct value(s), and must have from 2 to "
            f"{MAX_ACTION_LABELS}"
        )
    if any(isinstance(label, str) for label in spellings.values()):
        return tuple(str(spellings[key]) for key in sorted(spellings))
    return tuple(sorted(spellings.values()))


def _numbered(column: pd.Series, keys: Array, labels: tuple[Any, ...]) -> Array:
    index = pd.Index([label_key(label) for label in labels]).get_indexer(keys)
    if (index < 0).any():
        raise ValueError(f"column {column.name!r} has the action {keys[index.argmin()]!r}, not one of {list(labels)}")
    return index


def _learn(parser: Parser, name: str, rows: Array, categorical: bool, flag_missing: bool) -> Column:
    cells = parser.table.column(name)
    column = Column(str(cells.name))
    if categorical or parser.is_text(cells):
        spellings = parser.labels(cells.iloc[rows])[1]
        if len(spellings) > MAX_CATEGORIES:
            raise ValueError(f"column {name!r} has {len(spellings):,} categories; the limit is {MAX_CATEGORIES}")
        return replace(column, categories=tuple(str(x) if key else MISSING_CATEGORY for key, x in spellings.items()))
    values = parser.numbers(cells)[rows]
    if np.isnan(values).all():
        raise ValueError(f"column {name!r} has no values")
    return replace(column, fill=float(np.nanmedian(values)), flag_missing=flag_missing and bool(np.isnan(values).any()))


def _encode(parser: Parser, columns: Sequence[Column], rows: Array, notes: list[str]) -> Array:
    features = [np.empty((len(rows), 0))]
    for column in columns:
        cells = parser.table.column(column.name)
        if column.categories is not None:
            features.append(_encode_text(column, *parser.labels(cells.iloc[rows]), notes))
            continue
        values = parser.numbers(cells)[rows]
        if (missing := np.isnan(values)).any():
            if column.fill is None:
                raise ValueError(f"column {column.name!r} is empty at {parser.table.place(rows[missing.argmax()])}")
            notes.append(f"{column.name!r}: {missing.sum():,} missing, filled with the median {column.fill:g}")
            values = np.where(missing, column.fill, values)
        features.append(values[:, None])
        if column.flag_missing:
            features.append(missing[:, None])
    return np.hstack(features)


def _encode_text(column: Column, keys: Array, spellings: dict[str, Any], notes: list[str]) -> Array:
    categories = column.categories or ()
    known = ["" if category == MISSING_CATEGORY else label_key(category) for category in categories]
    index = pd.Index(known).get_indexer(keys)
    if "" in spellings and "" in known:
        notes.append(f"{column.name!r}: {(keys == '').sum():,} missing, kept as a category")
    if unseen := [str(label) if key else MISSING_CATEGORY for key, label in spellings.items() if key not in known]:
        notes.append(
            f"{column.name!r}: {(index < 0).sum():,} row(s) with the unseen category "
            f"{', '.join(map(repr, unseen[:20]))}, read as the commonest, {categories[0]!r}"
        )
    return (index[:, None] == np.arange(1, len(known))) * 1.0


def _groups(table: Table, group: str | None, identical: bool, order: Array, lengths: Array) -> Array | None:
    starts = np.cumsum(lengths) - lengths
    if group is not None and identical:
        raise ValueError("give a group column or group identical rows, not both")
    if identical:
        if lengths.max() > 1:
            raise ValueError("identical rows can be grouped only in a one-step table")
        codes = np.column_stack([_identifiers(table.frame.iloc[order, i]) for i in range(table.frame.shape[1])])
        return cell_index(codes[:, codes.max(axis=0) < len(order) - 1])
    if group is None:
        return None
    labels = _identifiers(table.column(group))[order]
    if (bad := (labels < 0) | (labels != np.repeat(labels[starts], lengths))).any():
        raise ValueError(
            f"the group {group!r} is missing, or changes within an episode, at {table.place(order[bad.argmax()])}"
        )
    return labels[starts]
