"""ConfoundedLending-v0."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from confounded_envs.envs.dials import MEAN_HEAVY_LOSS, heavy_loss
from confounded_envs.envs.model import DRAWN, Assumptions, Model, fill_open_arguments, slipping_choice
from confounded_envs.support import Array, check_int, check_range, draw
from confounded_envs.support.gym_types import Space

MARGIN, DEBT = range(2)


class Application(NamedTuple):
    """A :class:`Situation`, with what the lender thinks of the borrower."""

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array
    impression: Array


@dataclass(frozen=True)
class Lending(Model):
    """A family of borrowers with a hidden risk, a lender who remembers, and rare heavy losses.

    ## Description
    ``problem`` seeds one member. An episode follows one borrower, month by month. U, their log risk, is a standard
    normal that hardly changes. An action lends an amount x, evenly spaced from 0 to 1. The loan goes bad with chance
    ``1 - exp(-hazard)``, where the hazard is ``bad_rate exp(U + strain (debt + x - 1))``. The borrower repays 30% to
    50% of their debt a month, and it grows by ``0.3 x``, so lending now makes later loans riskier.

    The lender never sees U itself. Each month they glimpse it through normal noise, and their impression keeps the
    share ``memory`` of the last and takes the rest from the glimpse. So their errors last. They aim at the amount
    ``0.5 + log(margin / loss_ratio) - impression + bias``, and overlook the debt. Their advice is a noisy choice near
    that aim, and one piece in 20 is a uniform slip.

    ## Spaces
    The observation is a ``Box`` of two float64: the margin, which is drawn afresh from 0.7 to 1.3, and the debt, from 0
    to 1. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    A month earns ``x (margin - loss)``. The loss is 0 unless the loan goes bad. It is then Pareto with index 2.5 and
    mean ``loss_ratio / bad_rate``, so it has a variance and no third moment.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. Z, a bureau's score, is ``exp(U + z_noise e)`` for a standard normal e.
    W, a later audit, is ``exp(U + w_noise e)`` for another. ``O_0`` is the first step's Z.

    ## Arguments
    ``problem`` (0) draws every argument that is left as ``None``, from the range in brackets.

    - ``horizon`` (10 to 16; at most 200) and ``actions`` (2 or 3; at most 9).
    - ``persistence`` (0.97 to 1): the share of U that is left after a step. Fresh noise holds its variance at 1.
    - ``bad_rate`` (0.04 to 0.1; 0.001 to 1), ``loss_ratio`` (0.5 to 0.9; 0.01 to 10) and ``strain`` (0 to 1; up to 3).
    - ``memory`` (0.5 to 0.85; at most 0.99) and ``glimpse_noise`` (0.7 to 1.5; 0.1 to 10).
    - ``bias`` (-0.8 to 0.8; -5 to 5): above 0 the lender is too keen.
    - ``doubt`` (0.6 to 1.2; 0.1 to 10): the spread of their advice around the aim.
    - ``z_noise`` (1.5 to 3) and ``w_noise`` (0.4 to 0.8), from 0.1 to 3.

    No optimum is known exactly. :func:`confounded_envs.reference_values` gives the best known.
    """

    problem: int = 0
    horizon: int = DRAWN
    actions: int = DRAWN
    persistence: float = DRAWN
    bad_rate: float = DRAWN
    loss_ratio: float = DRAWN
    strain: float = DRAWN
    memory: float = DRAWN
    glimpse_noise: float = DRAWN
    bias: float = DRAWN
    doubt: float = DRAWN
    z_noise: float = DRAWN
    w_noise: float = DRAWN

    hidden_names = ("log risk",)
    observation_names = ("margin", "debt")
    _unshown = ("impression",)

    def __post_init__(self) -> None:
        check_int("problem", self.problem, 0)
        rng = np.random.default_rng([self.problem, 9])
        drawn = {
            "horizon": int(rng.integers(10, 17)),
            "actions": int(rng.integers(2, 4)),
            "persistence": round(rng.uniform(0.97, 1), 3),
            "bad_rate": round(rng.uniform(0.04, 0.1), 3),
            "loss_ratio": round(rng.uniform(0.5, 0.9), 2),
            "strain": round(rng.uniform(0, 1), 2),
            "memory": round(rng.uniform(0.5, 0.85), 2),
            "glimpse_noise": round(rng.uniform(0.7, 1.5), 2),
            "bias": round(rng.uniform(-0.8, 0.8), 2),
            "doubt": round(rng.uniform(0.6, 1.2), 2),
            "z_noise": round(rng.uniform(1.5, 3), 2),
            "w_noise": round(rng.uniform(0.4, 0.8), 2),
        }
        fill_open_arguments(self, drawn)
        check_int("horizon", self.horizon, 1, 200)
        check_int("actions", self.actions, 2, 9)
        check_range("persistence", self.persistence, 0, 1)
        check_range("bad_rate", self.bad_rate, 0.001, 1)
        check_range("loss_ratio", self.loss_ratio, 0.01, 10)
        check_range("strain", self.strain, 0, 3)
        check_range("memory", self.memory, 0, 0.99)
        check_range("glimpse_noise", self.glimpse_noise, 0.1, 10)
        check_range("bias", self.bias, -5, 5)
        check_range("doubt", self.doubt, 0.1, 10)
        check_range("z_noise", self.z_noise, 0.1, 3)
        check_range("w_noise", self.w_noise, 0.1, 3)

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return gym.spaces.Box(np.array([0.7, 0.0]), np.array([1.3, 1.0]), dtype=np.float64)

    @property
    def assumptions(self) -> Assumptions:
        memoryless = self.horizon == 1 or not (self.persistence or self.memory)
        return Assumptions(memoryless, valid_z=True, valid_w=True, overlap=True)

    @cached_property
    def amounts(self) -> Array:
        return np.linspace(0, 1, self.actions)

    @property
    def mean_loss(self) -> float:
        """Of a loan of 1 that goes bad."""
        return self.loss_ratio / self.bad_rate

    @property
    def first_error(self) -> float:
        """The spread of the first impression about U: what many glimpses of an unchanging U would leave."""
        return self.glimpse_noise * math.sqrt((1 - self.memory) / (1 + self.memory))

    def bad_chance(self, observation: Array, u: Array, amount: Array) -> Array:
        return -np.expm1(-self.bad_rate * np.exp(u + self.strain * (observation[:, DEBT] + amount - 1)))

    def advice_chances(self, observation: Array, impression: Array) -> Array:
        """With the actions on a new first axis. ``impression`` has the episodes on its last."""
        aim = 0.5 + np.log(observation[:, MARGIN] / self.loss_ratio) - impression + self.bias
        miss = self.amounts.reshape(-1, *[1] * impression.ndim) - aim
        return slipping_choice(-((miss / self.doubt) ** 2) / 2)

    def _application(self, rng: np.random.Generator, debt: Array, u: Array, impression: Array) -> Application:
        observation = np.column_stack([rng.uniform(0.7, 1.3, len(u)), debt])
        advice = draw(self.advice_chances(observation, impression).T, rng.random(len(u)))
        w = np.exp(u + self.w_noise * rng.standard_normal(len(u)))
        z = np.exp(u + self.z_noise * rng.standard_normal(len(u)))
        return Application(observation, u[:, None], w[:, None], z[:, None], advice, impression)

    def reset(self, rng: np.random.Generator, n: int) -> Any:
        u, error = rng.standard_normal((2, n))
        return self._application(rng, rng.random(n), u, u + self.first_error * error)

    def step(self, rng: np.random.Generator, now: Any, action: Array) -> tuple[Any, Array]:
        n = len(action)
        u = now.U[:, 0]
        amount = self.amounts[action]
        goes_bad = rng.random(n) < self.bad_chance(now.observation, u, amount)
        loss = goes_bad * self.mean_loss / MEAN_HEAVY_LOSS * heavy_loss(rng, n)
        debt = rng.uniform(0.5, 0.7, n) * now.observation[:, DEBT] + 0.3 * amount
        next_u = self.persistence * u + math.sqrt(1 - self.persistence**2) * rng.standard_normal(n)
        glimpse = next_u + self.glimpse_noise * rng.standard_normal(n)
        impression = self.memory * now.impression + (1 - self.memory) * glimpse
        return self._application(rng, debt, next_u, impression), amount * (now.observation[:, MARGIN] - loss) + 0.0
