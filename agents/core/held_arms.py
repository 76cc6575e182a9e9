"""A trial whose arm was drawn once, and then held through the visits. It shows one decision, and no other."""

from __future__ import annotations

import numpy as np

from confounded_envs import Dataset, History
from confounded_envs.data.episode_arrays import STEP_FIELDS
from confounded_envs.support import Array, counted, one_hot

CROSSOVERS = 0.2  # The most episodes that may change arms, as a share of those that fresh draws would have moved.
LEAST_MOVED = 20  # Episodes that fresh draws would have moved. That none did then has a chance below 1e-8.


def crossovers(data: Dataset) -> Array:
    """Whether each episode ever leaves its first action."""
    return np.add.reduceat(data.action != data.action[data.starts][data.episode], data.starts) > 0


def is_drawn_once(data: Dataset) -> bool:
    """Whether episodes keep their first arm far more often than fresh draws would let them.

    A few may leave it, unless the advice, or stated chances that change, show that each step was a decision.
    """
    if data.lengths.max() == 1 or data.probability is not None or not data.randomized[data.starts].any():
        return False
    first = data.starts[data.episode]
    shares = np.bincount(data.action[data.starts]) / len(data)
    moved = (1 - shares[data.action[data.starts]] ** (data.lengths - 1)).sum()
    is_redrawn = data.propensity is not None and ((data.propensity != data.propensity[first]) & data.randomized).any()
    most = 0 if is_redrawn or data.advised[data.starts].any() else CROSSOVERS * moved
    return bool(moved >= LEAST_MOVED and crossovers(data).sum() <= most)


def notice(data: Dataset) -> str:
    text = "the arm was drawn once, so each episode is read as one decision: its first row, with its outcomes added up"
    if left := crossovers(data).sum():
        text += f". The arm that was drawn still counts for the {counted(left, 'episode')} that left it"
    return text


def first_rows(data: Dataset) -> Dataset:
    """Each episode's, as an episode of one step."""
    steps = {name: values[data.starts] for name in STEP_FIELDS if (values := getattr(data, name)) is not None}
    ending: dict[str, object] = {"truncated": None, "timed_out": None, "final": {}, "open_ended": False}
    return data.replace(**steps, **ending, lengths=None, horizon=1, origin=data.origin)


def first_step(history: History) -> History:
    steps = history.observations, history.zs, history.recommendations
    observations, zs, recommendations = (each[:, :1] for each in steps)
    return History(observations, zs, recommendations, history.actions[:, :0], allowed=history.allowed)


def as_one_decision(data: Dataset) -> Dataset:
    guard = None if data.guard is None else np.column_stack([_totals(data, each) for each in data.guard.T])
    collapsed = first_rows(data).replace(reward=_totals(data, data.reward), guard=guard)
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
