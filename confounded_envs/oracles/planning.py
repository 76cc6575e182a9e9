"""Point-based planning over beliefs, for true models and for operators learned from data.

A belief b is a vector over hidden coordinates x. A signal y is what a step reveals, and it fixes a context: the
observation, where rewards and operators depend on it. In context o, action a earns ``b @ reward[o, a]``, and the next
signal y turns b into ``b @ operator[o, a, y]``, whose total is the chance of y. The value is convex and piecewise
linear in b, so it is the maximum of a set of vectors, and a backup at any point gives one of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from confounded_envs.rollouts.filters import filtered
from confounded_envs.rollouts.policy import History
from confounded_envs.support import Array, cell_index


@dataclass(frozen=True)
class BeliefModel:
    """``start[y, x]``, ``context[y]``, ``rewards[s][o, a, x]`` and ``operators[s][o, a, y, x, x']``.

    s is the step, or 0 if one entry serves every step.
    """

    start: Array
    context: Array
    rewards: Sequence[Array]
    operators: Sequence[Array]
    horizon: int

    def reward(self, t: int) -> Array:
        return self.rewards[min(t, len(self.rewards) - 1)]

    def operator(self, t: int) -> Array:
        return self.operators[min(t, len(self.operators) - 1)]

    def track(self, history: History, signals_of: Callable[[History], Array]) -> Array:
        """The beliefs after a history. ``signals_of`` gives (episodes, steps) signals for any run of its steps."""

        def advance(belief: Array | None, steps: History) -> Array:
            signals = signals_of(steps)
            first = history.t - steps.t
            if belief is None:
                belief = normalise(self.start[signals[:, 0]])
            for t in range(steps.t):
                operator = self.operator(first + t)[self.context[signals[:, t]], steps.actions[:, t], signals[:, t + 1]]
                belief = normalise(np.einsum("nx,nxz->nz", belief, operator))
            return belief

        return filtered(history, (self,), advance)


@dataclass(frozen=True)
class BeliefPlan:
    """For each step and context, the vectors whose maximum is the value, and the action that each one takes."""

    model: BeliefModel
    vectors: list[list[Array]]
    actions: list[list[Array]]

    @property
    def value(self) -> float:
        start = self.model.start
        context = self.model.context
        return float(sum((self.vectors[0][o] @ b).max() for b, o in zip(start, context, strict=True)))

    def values(self, t: int, belief: Array, signal: Array) -> Array:
        """(episodes, actions), by one backup at each belief."""
        model = self.model
        context = model.context[signal]
        values = np.einsum("nl,nal->na", belief, model.reward(t)[context])
        if t + 1 < len(self.vectors):
            for next_signal, following in enumerate(model.context):
                moved = np.einsum("nl,nalm->nam", belief, model.operator(t)[:, :, next_signal][context])
                values += (moved @ self.vectors[t + 1][following].T).max(axis=2)
        values = values / np.maximum(belief.sum(axis=1, keepdims=True), 1e-6)
        chosen = np.arange(len(values)), self.choose(t, belief, signal)
        values = np.minimum(values, values[chosen][:, None])  # The plan may bar an action that the model favours.
        values[chosen] += 1e-9 * (np.abs(values).max() + 1e-300)
        return values

    def choose(self, t: int, belief: Array, signal: Array) -> Array:
        context = self.model.context[signal]
        chosen = np.zeros(len(signal), dtype=np.int64)
        for o in np.unique(context):
            rows = context == o
            chosen[rows] = self.actions[t][o][_best(belief[rows], self.vectors[t][o])]
        return chosen


def normalise(belief: Array) -> Array:
    """Scale rows to probabilities. Negative entries are estimation noise, and a row with no mass becomes uniform."""
    belief = np.maximum(belief, 0) + 1e-300
    return belief / np.einsum("...x->...", belief)[..., None]


def _best(points: Array, vectors: Array) -> Array:
    size = max(2**20 // len(vectors), 1)
    return np.concatenate([(points[i : i + size] @ vectors.T).argmax(axis=1) for i in range(0, len(points), size)])


def reachable_points(model: BeliefModel, limit: int, rng: np.random.Generator) -> tuple[list[list[Array]], bool]:
    """Up to ``limit`` beliefs for each step and context, and whether they are all that can be reached.

    Past the limit, beliefs are sampled by their chance under random actions.
    """
    contexts = len(model.reward(0))
    size = model.start.shape[1]
    reached = [model.start[model.context == o] for o in range(contexts)]
    points = []
    complete = True
    for t in range(model.horizon):
        kept = []
        masses = []
        for candidates in reached:
            mass = np.maximum(candidates, 0).sum(axis=1)
            candidates = candidates[mass > 0]
            mass = mass[mass > 0]
            if not len(mass):
                candidates = np.ones((1, size))
                mass = np.full(1, 1e-12)
            if len(mass) > limit:
                complete = False
                rows = np.argpartition(np.log(rng.exponential(size=len(mass))) - np.log(mass), limit)[:limit]
                candidates = candidates[rows]
                mass = np.maximum(mass[rows], mass.sum() / limit)
            kept.append(normalise(candidates))
            masses.append(mass)
        points.append(kept)
        if t + 1 < model.horizon:
            total = sum(mass.sum() for mass in masses)
            weighted = [b * mass[:, None] / total for b, mass in zip(kept, masses, strict=True)]
            moved = [b @ operator for b, operator in zip(weighted, model.operator(t), strict=True)]
            reached = [
                np.concatenate([part[:, model.context == o].reshape(-1, size) for part in moved])
                for o in range(contexts)
            ]
    return points, complete


def plan(model: BeliefModel, points: list[list[Array]], allowed: Sequence[Array] | None = None) -> BeliefPlan:
    """Back up at ``points[t][o]``, from the last step to the first. ``allowed[t][o, a]`` can rule actions out."""
    vectors: list[list[Array]] = []
    actions: list[list[Array]] = []
    for t in reversed(range(model.horizon)):
        step_vectors = []
        step_actions = []
        for o, beliefs in enumerate(points[t]):
            options = np.repeat(model.reward(t)[o][:, None, :], len(beliefs), axis=1)
            if vectors:
                for a, y in np.ndindex(len(options), len(model.context)):
                    pulled = vectors[0][model.context[y]] @ model.operator(t)[o, a, y].T
                    options[a] += pulled[_best(beliefs, pulled)]
            values = np.einsum("anx,nx->an", options, beliefs)
            if allowed is not None:
                values[~allowed[t][o]] = -np.inf
            best = values.argmax(axis=0)
            found = options[best, np.arange(len(beliefs))]
            distinct = np.unique(cell_index(found), return_index=True)[1]
            step_vectors.append(found[distinct])
            step_actions.append(best[distinct])
        vectors.insert(0, step_vectors)
        actions.insert(0, step_actions)
    return BeliefPlan(model, vectors, actions)
