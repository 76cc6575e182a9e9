"""ConfoundedMaze-v0's optima, by dynamic programming.

The expert's and the oracle's values are exact. So is the best super-policy's where U is drawn afresh, but for the 81
points that stand for a continuous Z. Where U persists, the belief in it is interpolated on a grid, which overstates a
convex value. Either error is under 0.0002 a step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from confounded_envs.envs.maze import Maze
from confounded_envs.oracles.solver import Solution
from confounded_envs.rollouts.filters import filtered
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array, one_hot

Z_POINTS = 81
BELIEF_POINTS = 101


def _normalised(weights: Array) -> Array:
    return (weights + 1e-300) / (weights + 1e-300).sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class MazeSolver:
    model: Maze

    def behavior(self) -> float:
        return self._backward(lambda q: (q * self.model.tables.advice).sum(axis=2))[0]

    def oracle(self) -> Solution:
        value, qs = self._backward(lambda q: q.max(axis=2))

        def rule(history: History, hidden: Array) -> Array:
            return qs[history.t][history.observation[:, 0].astype(int), hidden[:, 0].astype(int)].argmax(axis=1)

        return Solution(value, Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        model = self.model
        tables = self.model.tables
        advice = tables.advice if use_recommendation else np.ones((model.states, model.levels, 1))
        signals = self._signals(advice, self._z_law() if use_z else np.ones((1, model.levels)))
        if model.persistence:
            value, qs = self._over_beliefs(signals)
        else:

            def best(q: Array) -> Array:
                return ((signals * tables.prior) @ q).max(axis=2).sum(axis=1)[:, None].repeat(model.levels, axis=1)

            value, qs = self._backward(best)

        def observed(belief: Array, history: History, t: int) -> Array:
            state = history.observations[:, t, 0].astype(int)
            belief = belief * advice[state, :, history.recommendations[:, t] * use_recommendation]
            return _normalised(belief * model.proxy_likelihood(history.zs[:, t, 0]) if use_z else belief)

        def advance(belief: Array | None, history: History) -> Array:
            states = history.observations[..., 0].astype(int)
            if belief is None:
                belief = observed(tables.prior, history, 0)
            for t in range(history.t):
                moved = tables.moves[states[:, t], :, history.actions[:, t], states[:, t + 1]]
                belief = observed(_normalised(belief * moved) @ tables.drift, history, t + 1)
            return belief

        def policy(history: History) -> Array:
            belief = (
                filtered(history, (advance,), advance) if model.persistence else observed(tables.prior, history, -1)
            )
            weights = _hats(belief[:, 1]) if model.persistence else belief
            return np.einsum("nu,nua->na", weights, qs[history.t][history.observation[:, 0].astype(int)]).argmax(axis=1)

        return Solution(value, policy)

    def without_memory(self) -> Solution:
        """The best policy known that reads only the step, the state, Z and the advice, and its exact value.

        Each pass, from the last step back, makes one step's rule the best reply to all the others. No pass lowers the
        value, but they may stop short of the optimum, so they start from both the expert and a random policy.
        """
        advice = self.model.tables.advice
        starts = (advice, np.full_like(advice, 1 / self.model.actions))
        value, weighted = max((self._best_replies(start) for start in starts), key=lambda found: found[0])

        def policy(history: History) -> Array:
            states = history.observation[:, 0].astype(int)
            likelihood = advice[states, :, history.recommendation] * self.model.proxy_likelihood(history.z[:, 0])
            return np.einsum("nu,nua->na", likelihood, weighted[history.t][states]).argmax(axis=1)

        return Solution(value, policy)

    def _best_replies(self, start: Array) -> tuple[float, list[Array]]:
        """The value, and each step's ``Q[s, u, a]`` times the chance of being at (s, u)."""
        tables = self.model.tables
        signals = self._signals(tables.advice, self._z_law())
        rules = [start] * self.model.horizon
        weighted = [start] * self.model.horizon
        best = -np.inf
        while True:
            visits = self._visits(rules)
            value = np.zeros(tables.reward.shape[:2])
            for t in reversed(range(self.model.horizon)):
                q = tables.backup(value)
                weighted[t] = (visits[t] + 1e-12)[..., None] * q
                rules[t] = signals.swapaxes(1, 2) @ one_hot((signals @ weighted[t]).argmax(axis=2), self.model.actions)
                value = (rules[t] * q).sum(axis=2)
            reached = float(value[0] @ tables.prior)
            if reached < best + 1e-6:
                return reached, weighted
            best = reached

    def _visits(self, rules: list[Array]) -> list[Array]:
        """Each step's chance of (s, u), when the steps act by these chances ``[s, u, a]``."""
        tables = self.model.tables
        visits = [np.outer(np.arange(self.model.states) == 0, tables.prior)]
        for rule in rules[:-1]:
            following = np.einsum("sua,suax->xu", visits[-1][..., None] * rule, tables.moves) @ tables.drift
            if tables.goal >= 0:
                following[tables.goal] = 0
            visits.append(following)
        return visits

    def _signals(self, advice: Array, z_law: Array) -> Array:
        """``[s, signal, u]``: the chance of each pair of an advice and a Z."""
        return np.einsum("suc,zu->sczu", advice, z_law).reshape(self.model.states, -1, self.model.levels)

    def _z_law(self) -> Array:
        """``[point, u]``."""
        model = self.model
        reach = 4.5 * self.model.proxy_noise
        points = np.linspace(-reach, model.levels - 1 + reach, Z_POINTS)
        likelihood = model.proxy_likelihood(np.arange(model.levels) if model.discrete_proxies else points)
        return likelihood / likelihood.sum(axis=0)

    def _backward(self, stage: Callable[[Array], Array]) -> tuple[float, list[Array]]:
        """The value, and each step's ``Q[s, u, a]``."""
        tables = self.model.tables
        value = np.zeros(tables.reward.shape[:2])
        qs = list[Array]()
        for _ in range(self.model.horizon):
            qs.insert(0, tables.backup(value))
            value = stage(qs[0])
        return float(value[0] @ tables.prior), qs

    def _over_beliefs(self, signals: Array) -> tuple[float, list[Array]]:
        """The value, and each step's ``Q[s, belief, a]``, for a U of two values."""
        tables = self.model.tables
        states = self.model.states
        grid = np.linspace([1, 0], [0, 1], BELIEF_POINTS)
        observing = np.array([_spread(grid[:, None] * own) for own in signals])
        state, action, following = np.nonzero(tables.moves.any(axis=1))
        moved = (grid * tables.moves[state, :, action, following][:, None]) @ tables.drift
        chance = moved.sum(axis=2)
        below, part = _place(moved)
        value = np.zeros((states, BELIEF_POINTS))
        qs = list[Array]()
        for _ in range(self.model.horizon):
            if tables.goal >= 0:
                value[tables.goal] = 1
            onward = (1 - part) * value[following[:, None], below] + part * value[following[:, None], below + 1]
            q = grid @ tables.reward
            np.add.at(q.transpose(0, 2, 1), (state, action), chance * onward)
            value = np.einsum("sbg,sg->sb", observing, q.max(axis=2))
            qs.insert(0, q)
        return float(_hats(tables.prior[1]) @ value[0]), qs


def _hats(chance: Array) -> Array:
    """Weights that interpolate on the grid of beliefs, along a new last axis."""
    return np.maximum(1 - np.abs(np.asarray(chance)[..., None] * (BELIEF_POINTS - 1) - np.arange(BELIEF_POINTS)), 0)


def _spread(beliefs: Array) -> Array:
    """``[belief, point]``: the masses on the grid of (beliefs, signals, 2) unnormalised beliefs."""
    below, part = _place(beliefs)
    slot = np.arange(len(beliefs))[:, None] * BELIEF_POINTS + below
    mass = beliefs.sum(axis=2)
    size = len(beliefs) * BELIEF_POINTS
    lower = np.bincount(slot.ravel(), (mass * (1 - part)).ravel(), size)
    upper = np.bincount(slot.ravel() + 1, (mass * part).ravel(), size)
    return (lower + upper).reshape(len(beliefs), BELIEF_POINTS)


def _place(beliefs: Array) -> tuple[Array, Array]:
    """The grid's point below each belief, and the share of the way to the next."""
    place = _normalised(beliefs)[..., 1] * (BELIEF_POINTS - 1) * (1 - 1e-12)
    return place.astype(int), place % 1
