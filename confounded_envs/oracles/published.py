"""Exact values under ``Confound``, for a task that publishes its transition table, as the toy-text ones do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from confounded_envs.oracles.solver import NoExactValue, Solution, is_redefined
from confounded_envs.rollouts.play import MAX_EPISODE_STEPS
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.rollouts.spaces import to_rows
from confounded_envs.support import Array, cell_index
from confounded_envs.support.gym_types import Info
from confounded_envs.wrappers.confound import Confound, advice_chances, allowed_now
from confounded_envs.wrappers.layers import only_watches

Reply = TypeVar("Reply")


@dataclass(frozen=True)
class TransitionTable:
    """One entry for each outcome of ``P[state][action]``. ``move`` numbers its state and action."""

    shape: tuple[int, int]
    move: Array
    chance: Array
    following: Array
    reward: Array
    done: Array

    @classmethod
    def of(cls, task: Any) -> TransitionTable:
        states = int(task.observation_space.n)
        actions = int(task.action_space.n)
        entries = [(s * actions + a, *each) for s, a in np.ndindex(states, actions) for each in task.P[s][a]]
        return cls((states, actions), *(np.array(column) for column in zip(*entries, strict=True)))

    def backup(self, value: Array) -> Array:
        """``Q[state, action]``, from the value of each state after the step."""
        earned = self.chance * (self.reward + np.where(self.done, 0, value[self.following]))
        return np.bincount(self.move, earned, np.prod(self.shape)).reshape(self.shape)


class PublishedSolver:
    def __init__(self, env: Confound) -> None:
        self.env = env
        task = _published_task(env)
        self.table = TransitionTable.of(task)
        self.start = np.asarray(task.initial_state_distrib)
        self.task = task
        self.allowed = np.array([self._in(state, partial(allowed_now, env)) for state in range(len(self.start))])

    def _in(self, state: int, question: Callable[[Info], Reply]) -> Reply:
        """Ask with the task in that state, since an expert or a mask may read it there. The question gets the info."""
        before = getattr(self.task, "s", None)
        self.task.s = state
        try:
            has_mask = hasattr(self.task, "action_mask")
            return question({"action_mask": self.task.action_mask(state)} if has_mask else {})
        finally:
            self.task.s = before

    def same_as(self, other: PublishedSolver) -> bool:
        def facts(solver: PublishedSolver) -> list[Any]:
            return [*vars(solver.table).values(), solver.start, solver.allowed, solver._advice(), solver.env.horizon]

        return all(np.array_equal(*pair) for pair in zip(facts(self), facts(other), strict=True))

    def behavior(self) -> float:
        advice = self._advice()
        return self._backward(lambda q: (q * advice).sum(axis=1))[0]

    def _advice(self) -> Array:
        """``[state, action]``: its chances."""
        env = self.env
        reached = self._reachable().tolist()
        if env.memories or getattr(env.expert, "is_recurrent", False) or set(env.expert.wants) - {"task"}:
            raise NoExactValue("the expert reads more than the task's state, so its value is not exact")
        asked = [partial(advice_chances, env, state) for state in reached]
        chances, again = (np.array(list(map(self._in, reached, asked))) for _ in range(2))
        if (chances != again).any():
            raise NoExactValue("the expert answers differently when asked twice, so its value is not exact")
        advice = self.allowed / self.allowed.sum(axis=1, keepdims=True)
        advice[reached] = chances
        return advice

    def oracle(self) -> Solution:
        value, best = self._backward(lambda q: np.where(self.allowed, q, -np.inf).max(axis=1))
        reached = self._reachable()
        if self.env.memories or set(self.env.hiding.wants) - {"task"}:
            raise NoExactValue("hidden may read more than the task's state, so what an oracle sees is not known")
        parts = [self._in(state, partial(self._split, state)) for state in reached.tolist()]
        known = np.array([[*to_rows(self.env.observation_space, seen, 1)[0], *u] for seen, u in parts])
        if cell_index(known).max() + 1 < len(known):
            raise NoExactValue("the observation and U together do not tell the task's states apart")

        has_horizon = bool(self.env.horizon)

        def rule(history: History, hidden: Array) -> Array:
            cells = cell_index(np.vstack([known, np.hstack([history.observation, hidden])]))
            states = reached[np.argsort(cells[: len(known)])][cells[len(known) :]]
            return best[history.t if has_horizon else 0][states]

        return Solution(value, Privileged(rule))

    def _split(self, state: int, info: Info) -> tuple[object, Array]:
        return self.env.split(state)

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        raise NoExactValue("the best policy that does not see U is not known for a task under Confound")

    def _reachable(self) -> Array:
        """The states in which a decision can be taken."""
        table = self.table
        found = self.start > 0
        goes_on = (table.chance > 0) & ~table.done
        while not found[ahead := table.following[goes_on & found[table.move // table.shape[1]]]].all():
            found[ahead] = True
        return np.flatnonzero(found)

    def _backward(self, stage: Callable[[Array], Array]) -> tuple[float, list[Array]]:
        """The value, and each step's best actions. With no horizon, it goes on until the values settle."""
        value = np.zeros(len(self.start))
        best = list[Array]()
        reached = self._reachable()
        for _ in range(self.env.horizon or MAX_EPISODE_STEPS):
            q = self.table.backup(value)
            best = [np.where(self.allowed, q, -np.inf).argmax(axis=1), *(best if self.env.horizon else ())]
            previous = value
            value = stage(q)
            if self.env.horizon is None and np.abs(value - previous)[reached].max() < 1e-12:
                break
        else:
            if self.env.horizon is None:
                raise NoExactValue("the task has no horizon, and its values do not settle")
        return float(self.start @ value), best


def _published_task(env: Confound) -> Any:
    task: Any = env.env
    while task is not task.unwrapped:
        if not (only_watches(task) or type(task) is gym.wrappers.TimeLimit):
            raise NoExactValue(f"the wrapper {type(task).__name__} may change the task inside Confound")
        task = task.env
    published = hasattr(task, "P") and hasattr(task, "initial_state_distrib")
    if not published or getattr(task, "fickle_passenger", False):  # Taxi's table leaves that option out.
        raise NoExactValue(f"no exact solution is known for {type(task).__name__}: it has no full transition table")
    kinds = type(task).__mro__
    if any(kind.__module__.startswith("gymnasium.envs") for kind in kinds) and any(map(is_redefined, kinds)):
        raise NoExactValue(f"{type(task).__name__} has its own step or reset, so its inherited table may not hold")
    return task
