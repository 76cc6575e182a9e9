"""ConfoundedInventory-v0."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import gymnasium as gym
import numpy as np

from confounded_envs.envs.model import DRAWN, Assumptions, Model, Situation, fill_open_arguments, slipping_choice
from confounded_envs.support import Array, check_int, check_range, draw
from confounded_envs.support.gym_types import Space

STOCK, HOLIDAY = range(2)
HOLIDAY_CHANCE = 0.25
HOLIDAY_LIFT = 1.4


@dataclass(frozen=True)
class Inventory(Model):
    """A family of shops with perishable goods, whose keeper senses the demand. All that is logged is a count.

    ## Description
    ``problem`` seeds one member. U, the customers' interest, is a standard normal that lasts. A day's demand is Poisson
    with mean ``demand exp(spread U)``, and 1.4 times that on a holiday. An action orders that many batches, which reach
    the shelf at once. A batch is ``ceil(2 demand / (actions - 1))`` items. Demand beyond the shelf is lost. Of what is
    left, the share ``freshness`` is tomorrow's stock, rounded down, so the stock is often 0.

    The keeper sees U, and wants ``exp(bias)`` times the mean demand on the shelf. Their advice is a noisy choice near
    that, and one piece in 20 is a uniform slip.

    ## Spaces
    The observation is a ``Box`` of two float64: the stock, which starts at 0, and whether it is a holiday, as a quarter
    of days are. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    An item sold earns 1, and an item ordered costs ``cost``. The last stock is worth nothing.

    ## Info
    ``U``, ``W`` and ``Z`` have one column each. Z, the morning's enquiries, is Poisson with mean
    ``z_count exp(spread U)``. W, a later count of passers-by, is Poisson with mean ``w_count exp(spread U)``. ``O_0``
    is the first step's Z.

    ## Arguments
    ``problem`` (0) draws every argument that is left as ``None``, from the range in brackets.

    - ``horizon`` (16 to 30; at most 200) and ``actions`` (3 to 5; at most 9).
    - ``demand`` (3 to 8; 1 to 50) and ``spread`` (0.4 to 0.7; 0.1 to 1).
    - ``persistence`` (0.8 to 0.97): the share of U that is left after a step. Fresh noise holds its variance at 1.
    - ``freshness`` (0.3 to 0.8; at most 0.95) and ``cost`` (0.35 to 0.65; at most 1).
    - ``bias`` (-0.4 to 0.6; -2 to 2): above 0 the keeper orders too much.
    - ``doubt`` (0.4 to 0.9; 0.1 to 10): the spread of their advice, in batches.
    - ``z_count`` (0.5 to 2) and ``w_count`` (6 to 20), from 0.01 to 100: the proxies' means where U is 0.

    No optimum is known exactly. :func:`confounded_envs.reference_values` gives the best known.
    """

    problem: int = 0
    horizon: int = DRAWN
    actions: int = DRAWN
    demand: float = DRAWN
    spread: float = DRAWN
    persistence: float = DRAWN
    freshness: float = DRAWN
    cost: float = DRAWN
    bias: float = DRAWN
    doubt: float = DRAWN
    z_count: float = DRAWN
    w_count: float = DRAWN

    hidden_names = ("interest",)
    observation_names = ("stock", "holiday")

    def __post_init__(self) -> None:
        check_int("problem", self.problem, 0)
        rng = np.random.default_rng([self.problem, 8])
        drawn = {
            "horizon": int(rng.integers(16, 31)),
            "actions": int(rng.integers(3, 6)),
            "demand": round(rng.uniform(3, 8), 1),
            "spread": round(rng.uniform(0.4, 0.7), 2),
            "persistence": round(rng.uniform(0.8, 0.97), 2),
            "freshness": round(rng.uniform(0.3, 0.8), 2),
            "cost": round(rng.uniform(0.35, 0.65), 2),
            "bias": round(rng.uniform(-0.4, 0.6), 2),
            "doubt": round(rng.uniform(0.4, 0.9), 2),
            "z_count": round(rng.uniform(0.5, 2), 1),
            "w_count": round(rng.uniform(6, 20), 1),
        }
        fill_open_arguments(self, drawn)
        check_int("horizon", self.horizon, 1, 200)
        check_int("actions", self.actions, 2, 9)
        check_range("demand", self.demand, 1, 50)
        check_range("spread", self.spread, 0.1, 1)
        check_range("persistence", self.persistence, 0, 1)
        check_range("freshness", self.freshness, 0, 0.95)
        check_range("cost", self.cost, 0, 1)
        check_range("bias", self.bias, -2, 2)
        check_range("doubt", self.doubt, 0.1, 10)
        check_range("z_count", self.z_count, 0.01, 100)
        check_range("w_count", self.w_count, 0.01, 100)

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return gym.spaces.Box(np.zeros(2), np.array([self.fullest_shelf, 1.0]), dtype=np.float64)

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions(self.horizon == 1 or not self.persistence, valid_z=True, valid_w=True, overlap=True)

    @cached_property
    def orders(self) -> Array:
        """The items that each action orders."""
        return math.ceil(2 * self.demand / (self.actions - 1)) * np.arange(self.actions)

    @property
    def fullest_shelf(self) -> int:
        return math.ceil(self.orders[-1] / (1 - self.freshness))

    def mean_demand(self, observation: Array, u: Array) -> Array:
        return self.demand * np.exp(self.spread * u) * HOLIDAY_LIFT ** observation[:, HOLIDAY]

    def kept_overnight(self, unsold: Array) -> Array:
        return np.floor(self.freshness * unsold + 1e-9)

    def advice_chances(self, observation: Array, u: Array) -> Array:
        """With the actions on a new first axis. ``u`` has the episodes on its last."""
        wanted = np.exp(self.bias) * self.mean_demand(observation, u) - observation[:, STOCK]
        miss = (self.orders.reshape(-1, *[1] * u.ndim) - wanted) / self.orders[1]
        return slipping_choice(-((miss / self.doubt) ** 2) / 2)

    def _morning(self, rng: np.random.Generator, stock: Array, u: Array) -> Situation:
        observation = np.column_stack([stock, rng.random(len(u)) < HOLIDAY_CHANCE])
        advice = draw(self.advice_chances(observation, u).T, rng.random(len(u)))
        bustle = np.exp(self.spread * u)[:, None]
        w = rng.poisson(self.w_count * bustle).astype(float)
        z = rng.poisson(self.z_count * bustle).astype(float)
        return Situation(observation, u[:, None], w, z, advice)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        return self._morning(rng, np.zeros(n), rng.standard_normal(n))

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        u = now.U[:, 0]
        order = self.orders[action]
        shelf = now.observation[:, STOCK] + order
        sold = np.minimum(shelf, rng.poisson(self.mean_demand(now.observation, u)))
        next_u = self.persistence * u + math.sqrt(1 - self.persistence**2) * rng.standard_normal(len(u))
        return self._morning(rng, self.kept_overnight(shelf - sold), next_u), sold - self.cost * order
