"""Optima of a finite POMDP.

Where the tree of beliefs is small, backups at all of it are exact. Otherwise backups on a grid give a policy and a
lower bound, interpolation on that grid gives an upper bound, and the value is reported only if the two agree.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from confounded_envs.envs.tabular import Tables
from confounded_envs.oracles.planning import BeliefModel, normalise, plan, reachable_points
from confounded_envs.oracles.solver import NoExactValue, Solution
from confounded_envs.rollouts.filters import since
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array

MAX_TREE_POINTS = 50_000
GRID_POINTS = 6000
TOLERANCE = 1e-4  # Per step, as a share of the range of the rewards.


@dataclass(frozen=True)
class BeliefSolver:
    tables: Tables
    horizon: int

    def behavior(self) -> float:
        tables = self.tables
        value = np.zeros(len(self.tables.start))
        for _ in range(self.horizon):
            value = (tables.behavior * (tables.reward + (tables.transition @ value).T)).sum(axis=1)
        return float(tables.start @ value)

    def oracle(self) -> Solution:
        tables = self.tables
        value = np.zeros(len(self.tables.start))
        best: list[Array] = []
        for _ in range(self.horizon):
            q = tables.reward + (tables.transition @ value).T
            value = q.max(axis=1)
            best.insert(0, q.argmax(axis=1))
        return Solution(
            float(tables.start @ value), Privileged(lambda history, u: best[history.t][u[:, 0].astype(int)])
        )

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        tables = self.tables
        advice = tables.behavior if use_recommendation else np.ones((len(tables.start), 1))
        emission = np.einsum("uo,uc->ocu", tables.observation, advice).reshape(-1, len(tables.start))
        operator = np.einsum("aux,yx->ayux", tables.transition, emission)
        context = np.zeros(len(emission), dtype=np.int64)
        model = BeliefModel(emission * tables.start, context, [tables.reward.T[None]], [operator[None]], self.horizon)
        if len(emission) * (len(emission) * len(operator)) ** (self.horizon - 1) <= MAX_TREE_POINTS:
            solved = plan(model, reachable_points(model, MAX_TREE_POINTS, np.random.default_rng(0))[0])
        else:
            grid = _SimplexGrid(len(tables.start))
            solved = plan(model, [[grid.points]] * self.horizon)
            upper = grid.upper_bound(model)
            if upper - solved.value > TOLERANCE * self.horizon * np.ptp(tables.reward) + 1e-9:
                raise NoExactValue(f"too large to solve exactly: the optimum is in [{solved.value:.4f}, {upper:.4f}]")

        def signals_of(history: History) -> Array:
            signals = history.observations[..., 0].astype(int) * advice.shape[1]
            return signals + history.recommendations * use_recommendation

        def policy(history: History) -> Array:
            return solved.choose(
                history.t, model.track(history, signals_of), signals_of(since(history, history.t))[:, 0]
            )

        return Solution(solved.value, policy)


class _SimplexGrid:
    """Beliefs whose entries are multiples of 1 / m, each named by its tail sums, which are whole numbers."""

    def __init__(self, states: int) -> None:
        self.m = max(m for m in range(1, 1001) if m == 1 or math.comb(m + states - 1, m) <= GRID_POINTS)
        if (self.m + 2) ** (states - 1) >= 2**62:
            raise NoExactValue(f"too large to solve exactly: {states} hidden states at this horizon")
        rising = list(itertools.combinations_with_replacement(range(self.m + 1), states - 1))
        tails = np.array(rising, dtype=np.int64)[:, ::-1]
        self.place = (self.m + 2) ** np.arange(states - 1)
        tails = tails[np.argsort(tails @ self.place)]
        self.keys = tails @ self.place
        self.points = -np.diff(tails, prepend=self.m, append=0) / self.m

    def corners(self, beliefs: Array) -> tuple[Array, Array]:
        """Grid points, and weights that average them to each unnormalised belief (Freudenthal's triangulation)."""
        tails = np.clip(self.m * np.cumsum(normalise(beliefs)[..., :0:-1], axis=-1)[..., ::-1], 0, self.m)
        base = np.floor(tails).astype(np.int64)
        order = np.argsort(base - tails, axis=-1, kind="stable")
        weights = -np.diff(np.take_along_axis(tails - base, order, axis=-1), prepend=1, append=0)
        raised = np.concatenate([(base @ self.place)[..., None], self.place[order]], axis=-1).cumsum(axis=-1)
        index = np.minimum(np.searchsorted(self.keys, raised), len(self.keys) - 1)
        return index, weights * beliefs.sum(axis=-1, keepdims=True)

    def upper_bound(self, model: BeliefModel) -> float:
        """A convex function lies below its interpolation, so value iteration on the grid bounds the optimum."""
        index, weights = self.corners(self.points @ model.operator(0)[0])
        reward = model.reward(0)[0] @ self.points.T
        value = np.zeros(len(self.points))
        for _ in range(model.horizon):
            value = (reward + (weights * value[index]).sum(axis=(1, 3))).max(axis=0)
        index, weights = self.corners(model.start)
        return float((weights * value[index]).sum())
