"""A Dataset in the forms that other tools take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from confounded_envs.data.dataset import Dataset
from confounded_envs.support import one_hot


def to_frame(data: Dataset) -> pd.DataFrame:
    schema, labels = data.schema, np.array(data.schema.labels)
    columns: list[tuple[str, Any]] = [(schema.episode or "episode", data.episode), (schema.time or "t", data.t)]
    for role, array in (("state", data.observation), ("z", data.z), ("w", data.w)):
        columns += zip(schema.features(role), array.T, strict=True)
    taken = {name for name, _ in columns}
    names = [f"first {name}" if name in taken else name for name in schema.features("o0")]
    columns += zip(names, data.o0[data.episode].T, strict=True)
    if data.u is not None:
        columns += [(f"u_{i}", column) for i, column in enumerate(data.u.T)]
    columns += [
        (schema.recommendation or "recommendation", labels[data.recommendation]),
        (schema.action, labels[data.action]),
        (schema.reward, data.reward),
    ]
    for name, per_episode in (("group", data.group), ("probability", data.probability)):
        if per_episode is not None:
            columns.append((name, per_episode[data.episode]))
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def to_d3rlpy(data: Dataset, use_z: bool, use_recommendation: bool) -> dict[str, Any]:
    if data.probability is not None:
        raise ValueError("d3rlpy takes a sample, and this Dataset holds exact frequencies")
    parts = [data.observation]
    if use_z:
        parts.append(data.z)
    if use_recommendation:
        parts.append(one_hot(data.recommendation, data.n_actions))
    observations = np.hstack(parts)
    if np.abs(observations).max(initial=0) > np.finfo(np.float32).max:
        raise ValueError("an observation is too large for float32, which d3rlpy uses")
    last = data.t == data.lengths[data.episode] - 1
    cut = data.truncated[data.episode]
    return {
        "observations": observations.astype(np.float32),
        "actions": data.action.copy(),
        "rewards": data.reward.astype(np.float32),
        "terminals": (last & ~cut).astype(np.float32),
        "timeouts": (last & cut).astype(np.float32),
        "action_size": data.n_actions,
    }
