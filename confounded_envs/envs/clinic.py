"""ConfoundedClinic-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from confounded_envs.envs.clinic_problem import Problem
from confounded_envs.envs.model import Assumptions, Model, Situation, real_box
from confounded_envs.support import Array, check_flag, check_int, check_range, draw, softmax

if TYPE_CHECKING:
    from confounded_envs.oracles.solver import Solver

SLIPS = 0.04


@dataclass(frozen=True)
class Clinic(Model):
    """A family of tables like those that analysts bring: many mixed columns, and a decent expert with a blind spot.

    ## Description
    ``problem`` seeds one member of the family. Its columns are correlated, and are in turn normal, binary, log-normal
    and ordinal, each in units of its own. U has one or two factors, each a function of the columns plus a standard
    normal. W and Z each read U, plus another function of the columns, plus normal noise.

    The score of an action is a baseline that all actions share, plus its effect. Both depend on the columns and on U.
    The expert sees U and knows the effects, except for one part that depends on the columns, and has a bias of their
    own. The advice is a softmax of ``skill`` times what they believe, and is uniform 4 times in 100.

    ## Spaces
    The observation is a ``Box`` of ``columns`` float64. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    The score plus standard normal noise or, with ``binary``, 1 with probability ``expit(score)``.
    An episode is one step.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` (equal to Z) have a column for each factor.

    ## Arguments
    - ``problem`` (0): the seed of the problem. The seed of ``reset`` draws patients.
    - ``columns`` (20): from 3 to 500.
    - ``dense`` (false): every column matters a little, where otherwise a few matter a lot.
    - ``curved`` (false): adds bends, thresholds and products of columns, and makes effects curved in U.
    - ``actions`` (2): 2 to 4.
    - ``factors`` (1): 1 or 2.
    - ``binary`` (false): a 0/1 outcome. No exact bridge exists then.
    - ``proxy_noise`` (0.7): its standard deviation. At 2.5, W and Z are correlated 0.14 given the columns.
    - ``skill`` (1.5): 0 is a random expert, and 4 a very good one.
    """

    problem: int = 0
    columns: int = 20
    dense: bool = False
    curved: bool = False
    actions: int = 2
    factors: int = 1
    binary: bool = False
    proxy_noise: float = 0.7
    skill: float = 1.5

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, 1)
        check_int("problem", self.problem, 0)
        check_int("columns", self.columns, 3, 500)
        check_int("actions", self.actions, 2, 4)
        check_int("factors", self.factors, 1, 2)
        check_range("proxy_noise", self.proxy_noise, 0, 10)
        check_range("skill", self.skill, -6, 6)
        for name in ("dense", "curved", "binary"):
            check_flag(name, getattr(self, name))

    @cached_property
    def drawn(self) -> Problem:
        return Problem(self.problem, self.columns, self.actions, self.factors, self.dense, self.curved)

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> gym.Space[Any]:
        return real_box(self.columns)

    def laws(self, state: Array, offsets: Array) -> tuple[Array, Array]:
        """Each action's mean reward and chance of being advised, (n, m, actions), at (n, m, factors) offsets of U."""
        scores, beliefs = self.drawn.scores(state, offsets)
        advice = SLIPS / self.actions + (1 - SLIPS) * softmax(self.skill * beliefs)
        return 0.5 + 0.5 * np.tanh(scores / 2) if self.binary else scores, advice

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        state = self.drawn.state(rng.standard_normal((n, self.columns)))
        offset, w_noise, z_noise = rng.standard_normal((3, n, self.factors))
        u_centre, w_centre, z_centre = self.drawn.centres(state)
        return Situation(
            observation=state,
            U=u_centre + offset,
            W=w_centre + offset + self.proxy_noise * w_noise,
            Z=z_centre + offset + self.proxy_noise * z_noise,
            recommendation=draw(self.laws(state, offset[:, None])[1][:, 0], rng.random(n)),
        )

    def mean_rewards(self, state: Array, u: Array) -> Array:
        """(n, actions)."""
        return self.laws(state, (u - self.drawn.centres(state)[0])[:, None])[0][:, 0]

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        mean = self.mean_rewards(now.observation, now.U)[np.arange(len(action)), action]
        if self.binary:
            return now, (rng.random(len(action)) < mean).astype(float)
        return now, mean + rng.standard_normal(len(action))

    @property
    def assumptions(self) -> Assumptions:
        exact = not self.binary or self.proxy_noise == 0
        return Assumptions(memoryless=True, valid_z=True, valid_w=True, bridge_exists=exact, overlap=True)

    def _solver(self) -> Solver:
        from confounded_envs.oracles.clinic import ClinicSolver

        return ClinicSolver(self)
