"""A trial whose arm was drawn once, and then held through the visits. It shows one decision, and no other."""

from __future__ import annotations

import numpy as np

from confounded_envs import Dataset, History
from confounded_envs.data.episode_arrays import STEP_FIELDS
from confounded_envs.support import Array, one_hot


def first_rows(data: Dataset) -> Dataset:
    """Each episode's, as an episode of one step."""
    steps = {name: values[data.starts] for name in STEP_FIELDS if (values := getattr(data, name)) is not None}
    ending: dict[str, object] = {"truncated": None, "timed_out": None, "final": {}, "open_ended": False}
    return data.replace(**steps, **ending, lengths=None, horizon=1, origin=data.origin)


def first_step(history: History) -> History:
    steps = history.observations, history.zs, history.recommendations
    observations, zs, recommendations = (each[:, :1] for each in steps)
    return History(observations, zs, recommendations, history.actions[:, :0], allowed=history.allowed)


def as_one_decision(data: Dataset, *notes: str) -> Dataset:
    guard = None if data.guard is None else np.column_stack([_totals(data, each) for each in data.guard.T])
    collapsed = first_rows(data).replace(reward=_totals(data, data.reward), guard=guard, notes=data.notes + notes)
    collapsed.guard_logs = [as_one_decision(each) for each in data.guard_logs]
    return collapsed


def _totals(data: Dataset, outcome: Array) -> Array:
    """Each episode's. From a dropout's last row on, they are predicted from those in its arm who stayed.

    The prediction reads the first state, this one, and the outcomes so far. Those who stayed have their residuals
    weighted up, so that the totals vary as much as the estimate of their mean does.
    """
    cut = ~data.shows_next & (data.t + 1 < data.horizon)
    if not cut.any():
        return np.add.reduceat(outcome, data.starts)
    arms = one_hot(data.action[data.starts], data.n_actions)
    ahead = np.zeros(len(data))
    for t in reversed(range(data.lengths.max())):
        rows = data.rows_at(t)
        episodes = data.episode[rows]
        target = outcome[rows] + ahead[episodes]
        stays = ~cut[rows]
        if stays.any() and not stays.all():
            arm = arms[episodes]
            earlier = outcome[rows[:, None] - np.arange(1, t + 1)]
            X = np.hstack([arm, data.observation[rows - t], data.observation[rows], earlier])
            predicted = X @ np.linalg.lstsq(X[stays], target[stays])[0]
            inverse = arm @ (arm.sum(axis=0) / np.maximum(stays @ arm, 1))
            target = predicted + stays * inverse * (target - predicted)
        ahead[episodes] = target
    return ahead
