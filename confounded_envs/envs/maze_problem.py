"""One member of ConfoundedMaze-v0's family: the tables that a seed draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from confounded_envs.support import Array, softmax

EXPERT_DISCOUNT = 0.95


class MazeTables(NamedTuple):
    """``moves[s, u, a, s']``, ``reward[s, u, a]``, ``advice[s, u, a]`` and ``drift[u, u']``.

    ``reward`` leaves out the 1 that entering the goal earns. ``goal`` is -1 where there is none.
    """

    moves: Array
    reward: Array
    advice: Array
    prior: Array
    drift: Array
    goal: int

    def backup(self, value: Array) -> Array:
        """``Q[s, u, a]``, from ``value[s', u']``."""
        onward = value @ self.drift.T
        if self.goal >= 0:
            onward[self.goal] = 1
        return self.reward + np.einsum("suax,xu->sua", self.moves, onward)


def draw_settings(problem: int) -> dict[str, float]:
    """A value for each argument of the environment that was left open."""
    rng = np.random.default_rng([problem, 1])
    persists = rng.random() < 0.4
    return {
        "states": round(10 ** rng.uniform(1, 2)),
        "actions": int(rng.integers(2, 7)),
        "horizon": int(rng.integers(10, 26)),
        "goal": bool(rng.random() < 0.5),
        "persistence": round(rng.uniform(0.6, 0.95), 2) * persists,
        "levels": 3 if rng.random() < 0.3 and not persists else 2,
        "discrete_proxies": bool(rng.random() < 0.5),
        "proxy_accuracy": round(rng.uniform(0.72, 0.92), 2),
        "proxy_noise": round(rng.uniform(0.3, 0.8), 2),
        "skill": round(rng.uniform(0.05, 0.95), 2),
    }


def draw_tables(
    problem: int, states: int, actions: int, levels: int, persistence: float, goal: bool, skill: float
) -> MazeTables:
    rng = np.random.default_rng([problem, 2])
    moves = _moves(rng, (states, levels, actions))
    prior = rng.dirichlet(np.full(levels, 12.0))
    drift = persistence * np.eye(levels) + (1 - persistence) * prior
    # U also bears on the reward whatever is done, so the actions that the expert takes for a good U look too good.
    reward = rng.uniform(-0.6, 0.6) * np.linspace(-1, 1, levels)[:, None] + np.zeros((states, 1, actions))
    if goal:
        reward = 0.05 * (reward - 1)
    else:
        reward += rng.random((states, 1, 1)) ** 2 + 0.3 * rng.random((states, 1, actions))
    tables = MazeTables(moves, reward, np.empty(0), prior, drift, _far_state(moves.mean(axis=(1, 2))) if goal else -1)
    return tables._replace(advice=_advice(rng, tables, skill))


def _moves(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
    """A few successors for each move. For about half of the moves, each value of U has its own."""
    states, _, actions = shape
    count = int(rng.integers(2, 5))
    moves = np.zeros((*shape, states))
    successors = rng.random(moves.shape).argsort(axis=-1)[..., :count]
    np.put_along_axis(moves, successors, rng.dirichlet(np.ones(count), shape), axis=-1)
    swayed = rng.random((states, 1, actions, 1)) < rng.uniform(0.3, 0.7)
    return np.where(swayed, moves, moves[:, :1])


def _far_state(walk: Array) -> int:
    """Of the states that a random walk from state 0 reaches, one that it visits seldom."""
    visits = sum(np.linalg.matrix_power(walk, steps)[0] for steps in range(1, 7))
    reached = np.flatnonzero(np.asarray(visits)[1:] > 0) + 1
    return int(reached[np.argsort(np.asarray(visits)[reached], kind="stable")[len(reached) // 8]])


def _advice(rng: np.random.Generator, tables: MazeTables, skill: float) -> Array:
    """A softmax of the optimal action values, which the expert misjudges by a fixed error, with some uniform slips."""
    q = np.zeros_like(tables.reward)
    for _ in range(100):
        q = tables.backup(EXPERT_DISCOUNT * q.max(axis=2))
    states, _, actions = q.shape
    advantage = (q - q.mean(axis=2, keepdims=True)) / q.std(axis=2).mean()
    error = 1.5 * (1 - skill) * rng.standard_normal((states, 1, actions))
    slips = 0.05 + 0.3 * (1 - skill) * rng.random()
    return slips / actions + (1 - slips) * softmax((0.5 + 4 * skill**2) * (advantage + error))
