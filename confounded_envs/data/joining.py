"""Several logs as one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from confounded_envs.data.episode_arrays import EPISODE_FIELDS, STEP_FIELDS, EpisodeArrays, Log
from confounded_envs.data.overlaps import refuse_repeats, with_twins
from confounded_envs.data.schema import FEATURE_ROLES, Intake, Schema
from confounded_envs.data.tasks import check_same_task
from confounded_envs.support import Array, warn

#: What a log's lack of a field says of each of its rows. Any other field must be in all the logs or in none.
STANDING_FOR = {"propensity": 0.0, "allowed": True, "blank": False, "unfamiliar": False}
#: Parts of a schema that change what the numbers mean.
MEANINGS = ("labels", "minimize", "good", "event", "until", "visits", "offered", "guards")
COLUMN_NAMES = ("recommendation", "randomized", "propensity")


def concatenate(datasets: Iterable[Log], independent: bool) -> Log:
    logs: list[Log] = [] if isinstance(datasets, EpisodeArrays) else list(datasets)
    if not logs or not all(isinstance(log, EpisodeArrays) for log in logs):
        raise TypeError("concatenate takes a list of Datasets")
    logs = [_in_order_of(logs[0].schema, log) for log in logs]
    task = next((log.task for log in logs if log.task), None)
    for number, log in enumerate(logs, start=1):
        if log.probability is not None:
            raise ValueError(f"log {number} holds exact frequencies, and only samples can be joined")
        for what, ours, theirs, remedy in _comparisons(logs[0], log):
            if ours != theirs:
                raise ValueError(f"log 1 and log {number} differ in {what}: {ours!r:.120} and {theirs!r:.120}{remedy}")
        check_same_task(task, log.task, f"log {number} and an earlier one")
    arrays = {name: _joined(name, logs) for name in (*STEP_FIELDS, *EPISODE_FIELDS) if name != "group"}
    group = _groups(logs)
    origin = np.concatenate([log.origin for log in logs])
    if not independent:
        refuse_repeats(logs, origin)
        if sum(log.group is not None for log in logs) > 1:
            raise ValueError(
                "these logs may share a group, and a Dataset keeps no labels to tell: join the tables and read that. "
                "If they share none, pass independent=True"
            )
        group = with_twins(logs, origin, group)
    return logs[0].replace(
        **arrays,
        group=group,
        task=task,
        origin=origin,
        final=_finals(logs),
        horizon=max(log.horizon for log in logs),
        schema=_schema([log.schema for log in logs]),
        intake=_intake(logs),
        notes=list(dict.fromkeys(note for log in logs for note in log.notes)),
    )


def _in_order_of(schema: Schema, log: Log) -> Log:
    """With its categories in the schema's order, where they are the same ones. Each table puts its commonest first."""
    for role in FEATURE_ROLES:
        field = "observation" if role == "state" else role
        columns = list(getattr(log.schema, role))
        start = 0
        for place, (ours, theirs) in enumerate(zip(getattr(schema, role), columns, strict=False)):
            wanted, own = ours.categories or (), theirs.categories or ()
            if wanted != own and sorted(wanted) == sorted(own) and not (log.final or ours.levels):
                values = getattr(log, field).copy()
                flags = values[:, start : start + len(own) - 1]
                flags[:] = np.column_stack([1 - flags.sum(axis=1), flags])[:, [own.index(x) for x in wanted[1:]]]
                columns[place] = dataclasses.replace(theirs, categories=wanted)
                reordered: dict[str, Any] = {role: tuple(columns)}
                log = log.replace(**{field: values}, schema=dataclasses.replace(log.schema, **reordered))
            start += len(theirs.features)
    return log


def _comparisons(first: EpisodeArrays, other: EpisodeArrays) -> Iterator[tuple[str, object, object, str]]:
    """What must agree, each log's answer, and the remedy."""

    forms = [(log.observation.dtype, log.observation.shape[1:]) for log in (first, other)]
    like = ". Read a later table with like=first.schema"
    yield "the number of actions", first.n_actions, other.n_actions, ""
    yield "the form of the observation", forms[0], forms[1], ""
    for role in FEATURE_ROLES:
        yield f"the {role} columns", first.schema.features(role), other.schema.features(role), like
        for pair in zip(getattr(first.schema, role), getattr(other.schema, role), strict=False):
            ours, theirs = ((column.coded, column.unit, column.categories, column.means) for column in pair)
            yield f"whether {pair[0].name} is coded, its unit or its categories", ours, theirs, like
            if pair[1].gaps:
                yield f"what fills the gaps in {pair[0].name}", pair[0].fill, pair[1].fill, like
    for name in MEANINGS:
        yield f"the schema's {name}", getattr(first.schema, name), getattr(other.schema, name), like
    yield "whether the task has no limit on its steps", first.open_ended, other.open_ended, ""
    if not first.open_ended:
        yield "the horizon", first.horizon, other.horizon, ". If the task is the same, use replace(horizon=...)"


def _joined(name: str, logs: Sequence[EpisodeArrays]) -> Array | None:
    parts = [getattr(log, name) for log in logs]
    present = [part for part in parts if part is not None]
    if not present:
        return None
    if len(present) < len(parts) and name not in STANDING_FOR:
        raise ValueError(f"only some of the logs have {name}: give it to all, or drop it with replace({name}=None)")
    if len({part.shape[1:] for part in present}) > 1:
        raise ValueError(f"the logs differ in the number of columns of {name}")
    shapes = [(len(log.action), *present[0].shape[1:]) for log in logs]
    filled = zip(parts, shapes, strict=True)
    return np.concatenate([np.full(shape, STANDING_FOR[name]) if part is None else part for part, shape in filled])


def _groups(logs: Sequence[EpisodeArrays]) -> Array | None:
    """Those of different logs are different groups."""
    grouped = any(log.group is not None for log in logs)
    parts = [np.arange(len(log)) if log.group is None else log.group for log in logs]
    offsets = np.cumsum([0, *map(len, logs)])
    return np.concatenate([part + offset for part, offset in zip(parts, offsets, strict=False)]) if grouped else None


def _intake(logs: Sequence[EpisodeArrays]) -> Intake | None:
    known = [log.intake for log in logs if log.intake]
    if not known:
        return None
    rows = sum(log.intake.rows if log.intake else len(log.action) for log in logs)
    lost = np.sum([each.no_outcome for each in known], axis=0)
    return Intake(rows, tuple(lost.tolist()), min(each.evenness for each in known))


def _finals(logs: Sequence[EpisodeArrays]) -> dict[str, Array]:
    names = [name for name in logs[0].final if all(name in log.final for log in logs)]
    if lost := sorted({name for log in logs for name in log.final} - {*names, "u"}):
        warn(f"only some of the logs know the {', '.join(lost)} after an episode's last step, so that is left out")
    return {name: np.concatenate([log.final[name] for log in logs]) for name in names}


def _schema(schemas: list[Schema]) -> Schema:
    """The first, with the names of any columns that only a later log has."""
    names: dict[str, Any] = {
        name: next(filter(None, (getattr(each, name) for each in schemas)), None) for name in COLUMN_NAMES
    }
    if names["randomized"] is True and not all(each.randomized is True for each in schemas):
        names["randomized"] = "randomized"
    return dataclasses.replace(schemas[0], **names)
