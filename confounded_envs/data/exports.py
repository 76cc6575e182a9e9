"""A Dataset in the forms that other tools take."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.data.images import columns_in, fields_of, holds_images
from confounded_envs.data.schema import FEATURE_ROLES, Label
from confounded_envs.support import Array, listing, one_hot


def outcomes(data: EpisodeArrays) -> Array:
    """The rewards with the user's sign."""
    return 0.0 - data.reward if data.schema.minimize else data.reward


def to_frame(data: EpisodeArrays) -> pd.DataFrame:
    schema = data.schema
    labels = np.array(data.schema.labels)
    columns: list[tuple[str, object]] = [(schema.episode or "episode", data.episode), (schema.time or "t", data.t)]
    state = [column for part in fields_of(data.observation) for column in part.reshape(len(part), columns_in(part)).T]
    columns += zip(schema.features("state"), state, strict=True)
    for role in ("z", "w", "instrument", "mediator"):
        columns += zip(schema.features(role), getattr(data, role).T, strict=True)
    taken = {name for name, _ in columns}
    names = [f"first {name}" if name in taken else name for name in schema.features("o0")]
    columns += zip(names, data.o0[data.episode].T, strict=True)
    if data.u is not None:
        columns += [(f"u_{i}", column) for i, column in enumerate(data.u.T)]
    columns += [
        (schema.recommendation or "recommendation", pd.Series(labels[data.recommendation]).where(data.advised)),
        (schema.action, labels[data.action]),
        (schema.reward, outcomes(data)),
    ]
    for place, guard in enumerate(schema.guards):
        assert data.guard is not None
        columns.append((guard.name, data.guard[:, place] if guard.better == "higher" else 0.0 - data.guard[:, place]))
    if data.allowed is not None:
        flags = dict(schema.allowed)
        columns += [
            (flags.get(x, f"allowed_{x}"), own)
            for x, own in zip(schema.labels, data.allowed.T, strict=True)
            if flags.get(x) not in taken
        ]
    if data.randomized.any() or data.propensity is not None:
        columns.append((schema.randomized if isinstance(schema.randomized, str) else "randomized", data.randomized))
    if data.propensity is not None:
        columns.append((schema.propensity or "propensity", np.where(data.propensity > 0, data.propensity, np.nan)))
    per_episode = [("group", data.group), ("probability", data.probability), (schema.weight or "weight", data.weight)]
    columns += [(name, values[data.episode]) for name, values in per_episode if values is not None]
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def to_d3rlpy(data: EpisodeArrays, use_z: bool, use_recommendation: bool) -> dict[str, Array | list[Array] | int]:
    if data.probability is not None:
        raise ValueError("d3rlpy takes a sample, and this Dataset holds exact frequencies")
    last = data.t == data.lengths[data.episode] - 1
    cut = (data.truncated | data.timed_out)[data.episode]
    return {
        "observations": _d3rlpy_observations(data, use_z, use_recommendation),
        "actions": data.action.copy(),
        "rewards": data.reward.astype(np.float32),
        "terminals": (last & ~cut).astype(np.float32),
        "timeouts": (last & cut).astype(np.float32),
        "action_size": data.n_actions,
    }


def _d3rlpy_observations(data: EpisodeArrays, use_z: bool, use_recommendation: bool) -> Array | list[Array]:
    """d3rlpy takes an observation of several parts as a list. Here that is each image, and then all other columns."""
    parts = fields_of(data.observation)
    images = [part.copy() for part in parts if holds_images(part)]
    columns = [part.reshape(len(part), columns_in(part)) for part in parts if not holds_images(part)]
    if use_z:
        columns.append(data.z)
    if use_recommendation:
        columns.append(one_hot(data.recommendation, data.n_actions))
    if columns and np.abs(np.hstack(columns)).max(initial=0) > np.finfo(np.float32).max:
        raise ValueError("an observation is too large for float32, which d3rlpy uses")
    found = images + ([np.hstack(columns).astype(np.float32)] if columns else [])
    return found[0] if len(found) == 1 else found


def describe(data: EpisodeArrays) -> pd.DataFrame:
    schema = data.schema
    rows = []
    for role in FEATURE_ROLES:
        if role == "o0" and (schema.o0 == schema.z or np.array_equal(data.o0, data.z[data.starts])):
            continue
        features = getattr(data, "observation" if role == "state" else role)
        start = 0
        for column in getattr(schema, role):
            if column.levels:
                means = ", ".join(name for name, _ in column.means)
                reading = f"{column.levels:,} categories, " + (f"each as its {means}" if means else "all treated alike")
            elif column.categories is None:
                reading = _span(features[:, start]) + (f" {column.unit}" if column.unit else "")
                if column.unit == "date":
                    reading = "dates from {} to {}".format(*map(column.shown, np.quantile(features[:, start], [0, 1])))
            else:
                reading = f"{len(column.categories)} categories: {_some(column.categories)}"
                reading = f"{len(column.bands)} bands in order: {_some(column.bands)}" if column.bands else reading
            rows.append((column.name, role, reading, column.gaps))
            start += len(column.features)
    control = schema.labels[schema.control_action]
    rows.append((schema.action, "action", f"{_some(schema.labels)}; the control is {listing([control])}", 0))
    better = "lower" if schema.minimize else "higher"
    outcome = _span(outcomes(data)) if schema.good is None else f"1 for {schema.good}, and otherwise 0"
    if schema.event:
        outcome = f"the time survived up to {schema.until:g}, allowing for censoring"
    rows.append((schema.reward, "reward", f"{outcome}; {better} is better", 0))
    rows += [(x.name, "guard", f"{x.better} is better, with a margin of {x.margin:g}", 0) for x in schema.guards]
    rows += [(name, "allowed", f"where {label} may be taken", 0) for label, name in schema.allowed]
    if isinstance(schema.dropout, str):
        rows.append((schema.dropout, "dropout", f"{data.truncated.sum():,} episodes left early", 0))
    if schema.recommendation:
        followed = (data.action == data.recommendation)[data.advised]
        reading = f"followed in {followed.sum():,} of {len(followed):,} rows"
        rows.append((schema.recommendation, "recommendation", reading, int((~data.advised).sum())))
    if data.horizon > 1:
        rows.append((schema.episode or "episode", "episode", f"{len(data):,} episodes", 0))
        order = " < ".join(schema.visits) if schema.visits else f"up to {data.lengths.max()} steps"
        rows.append((schema.time or "t", "time", order, 0))
    if data.weight is not None:
        rows.append((schema.weight or "weight", "weight", _span(data.weight), 0))
    if data.randomized.any():
        name = schema.randomized if isinstance(schema.randomized, str) else ""
        rows.append((name, "randomized", f"{data.randomized.sum():,} rows", 0))
    if data.propensity is not None and data.propensity.any():
        rows.append((schema.propensity or "propensity", "propensity", _span(data.propensity[data.propensity > 0]), 0))
    return pd.DataFrame(rows, columns=["column", "role", "read as", "missing"])


def _span(values: Array) -> str:
    low = values.min()
    high = values.max()
    if low < high and ((values == low) | (values == high)).all():
        return f"{low:g} or {high:g}"
    return f"numbers from {low:.4g} to {high:.4g}"


def _some(names: Sequence[Label]) -> str:
    return listing(names[:5]) + (", ..." if len(names) > 5 else "")
