"""ConfoundedMaze-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import gymnasium as gym
import numpy as np

from confounded_envs.envs.maze_problem import MazeTables, draw_settings, draw_tables
from confounded_envs.envs.model import DRAWN, Assumptions, Model, Situation, fill_open_arguments, noisy_reading
from confounded_envs.support import Array, check_flag, check_int, check_range, draw
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class Maze(Model):
    """A family of random finite problems, in which a discrete U changes where some moves lead.

    ## Description
    ``problem`` seeds one member, after the random MDPs of Laroche, Trichelair and Tachet des Combes (2019). Each move
    has 2 to 4 successors, and for about half of the moves they depend on U. U keeps its value with probability
    ``persistence``, and is otherwise drawn afresh. Episodes start in state 0.

    The expert sees U, misjudges the optimal action values by a fixed error, picks by a softmax, and sometimes slips.

    ## Spaces
    The observation is ``Discrete(states)``, and its numbers have no order. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    With a ``goal``, entering it earns 1 and ends the episode, and each step costs about 0.05. Without one, each state
    and action has a mean reward, with normal noise of standard deviation 0.3. Either way U adds to every action's
    reward alike. An episode lasts at most ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    ``problem`` (0) draws every argument that is left as ``None``, from the range in brackets.

    - ``states`` (10 to 100; at most 300), ``actions`` (2 to 6), ``horizon`` (10 to 25; at most 200), ``goal``.
    - ``levels`` (2 or 3): of U. A U that persists has 2.
    - ``persistence`` (0, or 0.6 to 0.95).
    - ``discrete_proxies``: W and Z equal U with probability ``proxy_accuracy`` (0.72 to 0.92). Otherwise they are U
      plus normal noise of standard deviation ``proxy_noise`` (0.3 to 0.8).
    - ``skill`` (0.05 to 0.95): from a poor expert at 0 to a nearly optimal one at 1.
    """

    problem: int = 0
    states: int = DRAWN
    actions: int = DRAWN
    horizon: int = DRAWN
    goal: bool = DRAWN
    levels: int = DRAWN
    persistence: float = DRAWN
    discrete_proxies: bool = DRAWN
    proxy_accuracy: float = DRAWN
    proxy_noise: float = DRAWN
    skill: float = DRAWN

    def __post_init__(self) -> None:
        check_int("problem", self.problem, 0)
        drawn = draw_settings(self.problem)
        if self.persistence:
            drawn["levels"] = 2
        elif self.levels == 3:
            drawn["persistence"] = 0.0
        fill_open_arguments(self, drawn)
        check_int("states", self.states, 5, 300)
        check_int("actions", self.actions, 2, 6)
        check_int("horizon", self.horizon, 1, 200)
        check_range("persistence", self.persistence, 0, 1)
        check_int("levels", self.levels, 2, 2 if self.persistence else 3)
        check_range("proxy_accuracy", self.proxy_accuracy, 0, 1)
        check_range("proxy_noise", self.proxy_noise, 0.1, 10)
        check_range("skill", self.skill, 0, 1)
        check_flag("goal", self.goal)
        check_flag("discrete_proxies", self.discrete_proxies)

    @cached_property
    def tables(self) -> MazeTables:
        return draw_tables(
            self.problem, self.states, self.actions, self.levels, self.persistence, self.goal, self.skill
        )

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return gym.spaces.Discrete(self.states)

    def proxy_likelihood(self, proxy: Array) -> Array:
        """(rows, levels), up to a factor in each row."""
        if self.discrete_proxies:
            return noisy_reading(self.levels, self.proxy_accuracy).T[proxy.astype(np.int64)]
        return np.exp(-0.5 * ((proxy[:, None] - np.arange(self.levels)) / self.proxy_noise) ** 2)

    def _read(self, rng: np.random.Generator, u: Array) -> Array:
        if self.discrete_proxies:
            return draw(noisy_reading(self.levels, self.proxy_accuracy)[u], rng.random(len(u)))[:, None]
        return (u + self.proxy_noise * rng.standard_normal(len(u)))[:, None]

    def _situation(self, rng: np.random.Generator, state: Array, u: Array) -> Situation:
        advice = draw(self.tables.advice[state, u], rng.random(len(u)))
        return Situation(state, u[:, None], self._read(rng, u), self._read(rng, u), advice)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self._situation(rng, np.zeros(n, dtype=np.int64), draw(self.tables.prior, rng.random(n)))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        tables = self.tables
        state = now.observation
        u = now.U[:, 0]
        n = len(action)
        following = draw(tables.moves[state, u, action], rng.random(n))
        extra = following == tables.goal if self.goal else 0.3 * rng.standard_normal(n)
        reward = tables.reward[state, u, action] + extra
        return self._situation(rng, following, draw(tables.drift[u], rng.random(n))), reward

    def is_terminal(self, now: Situation) -> Array:
        return now.observation == self.tables.goal

    @property
    def assumptions(self) -> Assumptions:
        informative = not self.discrete_proxies or abs(self.proxy_accuracy * self.levels - 1) > 1e-9
        memoryless = self.persistence == 0 or self.horizon == 1
        return Assumptions(memoryless, valid_z=True, valid_w=True, bridge_exists=informative, overlap=True)
