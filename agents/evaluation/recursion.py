"""The value of a policy by a backward recursion of bridges, and each episode's influence on it.

Three methods share one recursion. With c the recommendations so far, step t fits a bridge for each action to

    present_t(c) (R_t + sum_a onward_{t+1}((c, A_{t+1}), a) h_{t+1}((c, A_{t+1}), a)).

A Q-bridge puts the policy's probabilities in ``onward``, and a V-bridge puts them in ``present``. The memoryless
plug-in is a Q-bridge that forgets c and the history.

A fitted bridge is linear in its targets. Running the recursion forwards with their derivatives therefore weighs every
residual by its effect on the estimate, and the standard error counts the error of every bridge. A flexible fit makes
its own residuals too small, so each is divided by one less its leverage, as in the HC3 standard error.
See "Operators and histories" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.bridges.auto import AutoBridge
from agents.bridges.per_action import ActionBridges
from agents.core.folds import details_of, next_seed
from agents.core.rare_actions import check_support, supported_in
from agents.ways.proxies.histories import all_sequences, q_problem, v_problem
from agents.ways.proxies.requirements import memoryless_problem
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array, one_hot

MAX_LEVERAGE = 0.8  # So that no row's residual is inflated more than five times.


@dataclass(frozen=True)
class _Stage:
    """``present`` and ``residuals`` are (n, sequences), and ``onward`` is (n, earlier sequences, actions)."""

    rows: Array
    X: Array
    instruments: Array
    bridges: ActionBridges
    present: Array
    onward: Array
    residuals: Array
    targets: Array


def recursion_scores(policy: Any, data: Dataset, method: str, bridge: Any, rng: np.random.Generator) -> Array:
    """A score for each episode. Their mean is the estimate, and their spread gives its standard error."""
    count, stages = data.n_actions, list[_Stage]()
    remembers, future = method != "plug_in", np.zeros((len(data), 1))
    for t in reversed(range(data.lengths.max())):
        rows, history = data.rows_at(t), data.history(t)
        each, episodes, actions = np.arange(len(rows)), data.episode[rows], data.action[rows]
        if remembers:
            sequences = (np.tile(c, (len(rows), 1)) for c in all_sequences(t + 1, count))
            views = (replace(history, recommendations=c) for c in sequences)
            X, instruments = (
                q_problem(data, rows, history, True) if method == "q_bridge" else v_problem(data, rows, history)
            )
        else:
            views = (view for view in [history])
            X, instruments = memoryless_problem(data, rows)
        chances = np.stack([action_probabilities(policy, view, count) for view in views], axis=1)
        present = chances[each, :, actions] if method == "v_bridge" else np.ones(chances.shape[:2])
        targets = present * (data.reward[rows, None] + future[episodes])
        allowed = supported_in(data, rows)
        bridges = ActionBridges.fit(bridge, X, targets, instruments, actions, allowed, rng, details_of(data, rows))
        values = bridges(X)
        residuals = targets - values[each, :, actions]
        if remembers:
            values = values.reshape(len(rows), -1, count, count)[each, :, history.recommendation]
            chances = chances.reshape(len(rows), -1, count, count)[each, :, history.recommendation]
        check_support(data, chances.mean(axis=1), allowed, len(data))
        onward = np.ones_like(chances) * allowed if method == "v_bridge" else chances
        stages.insert(0, _Stage(rows, X, instruments, bridges, present, onward, residuals, targets))
        future = np.zeros((len(data), values.shape[1]))
        future[episodes] = (onward * values).sum(axis=2)
    if data.probability is not None:
        return future[:, 0]
    influence = _influence(data, stages, remembers, rng)
    return future[:, 0] + influence - influence.mean()


def _influence(data: Dataset, stages: list[_Stage], remembers: bool, rng: np.random.Generator) -> Array:
    influence, carried = np.zeros(len(data)), np.ones((len(data), 1))
    for stage in stages:
        episodes = data.episode[stage.rows]
        demand = carried[episodes][..., None] * stage.onward
        if remembers:
            advice = one_hot(data.recommendation[stage.rows], data.n_actions)
            demand = (demand[:, :, None, :] * advice[:, None, :, None]).reshape(len(episodes), -1, data.n_actions)
        weights, leverage = np.zeros_like(stage.residuals), np.zeros(len(episodes))
        for action, fitted in enumerate(stage.bridges.bridges):
            if fitted is None or not demand[..., action].any():
                continue
            taken = data.action[stage.rows] == action
            X, instruments = stage.X[taken], stage.instruments[taken]
            if not hasattr(fitted, "_sensitivity"):
                fitted = AutoBridge(seed=next_seed(rng)).fit(X, stage.targets[taken], instruments)
            weights[taken], leverage[taken] = fitted._sensitivity(X, instruments, stage.X, demand[..., action])
        influence[episodes] += (weights * stage.residuals).sum(axis=1) / (1 - np.clip(leverage, 0, MAX_LEVERAGE))
        carried = np.zeros((len(data), weights.shape[1]))
        carried[episodes] = weights * stage.present
    return influence
