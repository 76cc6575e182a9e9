"""ConfoundedProcess-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from confounded_envs.envs.model import DRAWN, Assumptions, Model, fill_open_arguments, real_box
from confounded_envs.envs.process_problem import ProcessProblem, draw_settings
from confounded_envs.support import Array, check_flag, check_int, check_range, draw
from confounded_envs.support.gym_types import Space


class Timed(NamedTuple):
    """A :class:`Situation`, with the step that it is at."""

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array
    t: Array


@dataclass(frozen=True)
class Process(Model):
    """A family of random continuous problems, like stocks and queues, with a biased expert.

    ## Description
    ``problem`` seeds one member. A level x is to be kept near a target. The actions are doses d, evenly spaced from -1
    to 1, and U is a fresh standard normal demand: ``x' = decay x + d (push + yield U) - demand U`` plus normal noise,
    cut off at a floor and a ceiling. A context c and the idle columns are fresh standard normals. W and Z are U plus
    normal noise.

    The expert sees U but aims ``bias`` beyond the target, so the log seldom visits the levels that a good policy
    keeps. With probability ``slips`` the advice is uniform.

    ## Spaces
    The observation is a ``Box`` of float64: the level in units of its own, the context, and the idle columns. The
    action is ``Discrete(actions)``.

    ## Rewards and episode end
    The new level costs its distance from the target, with another slope on each side, or else a bounded curve in it.
    The dose has a price that depends on c and U, and U adds to every action's reward alike. With ``final_reward``,
    only the last level counts, three times over, and the earlier steps earn 0. Rewards have normal noise. An episode
    ends after ``horizon`` steps.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. ``O_0`` is the first step's Z.

    ## Arguments
    ``problem`` (0) draws every argument that is left as ``None``, from the range in brackets: ``horizon`` (4 to 40; at
    most 200), ``actions`` (2 to 5), ``idle`` (0 to 4 columns), ``final_reward``, ``bias`` (-1.6 to 1.6), ``slips``
    (0.05 to 0.25) and ``proxy_noise`` (0.4 to 1.1).
    """

    problem: int = 0
    horizon: int = DRAWN
    actions: int = DRAWN
    idle: bool = DRAWN
    final_reward: bool = DRAWN
    bias: float = DRAWN
    slips: float = DRAWN
    proxy_noise: float = DRAWN

    def __post_init__(self) -> None:
        check_int("problem", self.problem, 0)
        fill_open_arguments(self, draw_settings(self.problem))
        check_int("horizon", self.horizon, 1, 200)
        check_int("actions", self.actions, 2, 9)
        check_int("idle", self.idle, 0, 500)
        check_flag("final_reward", self.final_reward)
        check_range("bias", self.bias, -3, 3)
        check_range("slips", self.slips, 0, 1)
        check_range("proxy_noise", self.proxy_noise, 0.3, 10)

    @cached_property
    def drawn(self) -> ProcessProblem:
        return ProcessProblem(self.problem, self.actions, self.bias, self.slips)

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return real_box(2 + self.idle)

    def level_of(self, observation: Array) -> Array:
        return observation[:, 0] / self.drawn.unit + self.drawn.zero

    def reward_weights(self, t: int | Array) -> tuple[float | Array, float | Array]:
        """What multiplies the running reward at step t, and what multiplies the new level's worth."""
        last = t == self.horizon - 1
        return (1.0 * last, 3.0 * last) if self.final_reward else (1.0, 1.0)

    def _situation(self, rng: np.random.Generator, level: Array, t: Array) -> Any:
        drawn = self.drawn
        u, w_noise, z_noise, context, *idle = rng.standard_normal((4 + self.idle, len(level)))
        advice = draw(drawn.advice(level, context, u), rng.random(len(level)))
        w, z = (u + self.proxy_noise * noise for noise in (w_noise, z_noise))
        observation = np.column_stack([(level - drawn.zero) * drawn.unit, context, *idle])
        return Timed(observation, u[:, None], w[:, None], z[:, None], advice, t)

    def reset(self, rng: np.random.Generator, n: int) -> Any:
        level = np.clip(rng.standard_normal(n), self.drawn.floor, self.drawn.ceiling)
        return self._situation(rng, level, np.zeros(n, dtype=np.int64))

    def step(self, rng: np.random.Generator, now: Any, action: Array) -> tuple[Any, Array]:
        drawn = self.drawn
        u = now.U[:, 0]
        dose = self.drawn.doses[action]
        level_noise, reward_noise = rng.standard_normal((2, len(action)))
        level = drawn.next_level(self.level_of(now.observation), u, dose) + drawn.noise * level_noise
        level = np.clip(level, drawn.floor, drawn.ceiling)
        running = drawn.running_reward(now.observation[:, 1], u, dose) + drawn.reward_noise * reward_noise
        for_running, for_level = self.reward_weights(now.t)
        return self._situation(rng, level, now.t + 1), for_running * running + for_level * drawn.worth(level) + 0.0

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions(memoryless=True, valid_z=True, valid_w=True, overlap=self.slips > 0)
