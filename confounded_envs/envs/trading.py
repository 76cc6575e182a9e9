"""ConfoundedTrading-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from confounded_envs.envs.lasting import Lasting, Moment
from confounded_envs.envs.model import DRAWN, expit, real_box
from confounded_envs.support import Array, check_flag, check_range
from confounded_envs.support.gym_types import Space

POSITION, LAST_RETURN, SPREAD, CARRY, BOOK = range(5)


class Market(NamedTuple):
    edge: float
    exposures: Array
    chasing: float
    tilt: float
    loss_limit: float
    carry: float
    margin: float


@dataclass(frozen=True)
class Trading(Lasting):
    """A family of markets with a hidden drift, which a trader senses, and costs of trading.

    ## Description
    ``problem`` seeds one member. The position d is short, flat or long: -1, 0 or 1. U has up to three slow factors, and
    the drift L is a fixed mix of them, with variance 1. The asset returns ``edge L`` plus a standard normal, where the
    edge is 0.18 to 0.3, so each return says a little about the drift. With ``impact``, a position wears the drift down
    by ``0.05 impact d`` a step.

    The trader sees L, and aims at ``L + c carry``. Short of full ``skill`` they also chase the last return, and lean to
    one side. They forget what a trade costs. Their advice is a noisy choice near that aim, so several steps of it say
    more about the drift than one.

    ## Spaces
    The observation is a ``Box`` of five float64: the position, the last return, the spread, the carry, and the book,
    which is the profit so far. The spread is a standard normal that lasts a few steps, and the carry a fresh one. The
    action is ``Discrete(3)``.

    ## Rewards and episode end
    The change in the book: d times the return, less ``fee exp(0.6 spread)`` for each unit traded, plus
    ``edge (c carry d - m |d|)`` for holding. The problem fixes c (0.5 to 0.9) and m (0.4 to 0.7). With
    ``final_reward``, the whole book is paid when the episode ends, and nothing before. With ``early_end``, the desk is
    closed with chance ``0.3 expit(-2 (book + limit))`` a step, for a limit of 2 to 4.

    ## Info
    ``U``, ``W`` and ``Z`` have a column for each factor. W, an analyst's later review, and Z, a news score, are U plus
    normal noise. ``O_0`` is the first step's Z.

    ## Arguments
    ``problem`` (0) draws every argument that is left as ``None``, from the range in brackets.

    - ``horizon`` (14 to 24; at most 200).
    - ``factors`` (1 to 3): the dimension of U.
    - ``persistence`` (0.95 to 0.995): the share of U's first factor that is left after a step. The second and third
      keep that to the powers 1.5 and 2. Fresh noise holds each factor's variance at 1.
    - ``impact`` (0 in half of the problems, else 0.2 to 0.8; at most 1): how much actions move U.
    - ``z_noise`` (2.5 to 10) and ``w_noise`` (0.4 to 0.9): the proxies' standard deviations, given U.
    - ``skill`` (0.7 to 1): at 1 the expert has no bias.
    - ``consistency`` (0.45 to 0.75): at 0 the advice is random, and at 1 it is mostly the action nearest to the aim.
      One piece of advice in 20 is a uniform slip.
    - ``early_end`` (true in about a third of the problems).
    - ``fee`` (0.005 to 0.03) and ``final_reward`` (true in 3 problems of 10).
    - ``reaction`` (0, never drawn): from -1 to 1. Once overridden, the expert gives a fixed answer with this chance,
      for the rest of the episode. Above 0 they defer, and advise the last action taken. Below 0 they dig in, and repeat
      the advice that was last overridden. A log of the expert's own actions shows neither.
    - The dials ``w_to_reward``, ``w_to_state``, ``w_offset``, ``z_offset``, ``style``, ``memory``, ``delayed_effect``,
      ``delay``, ``heavy_losses`` and ``proxies`` (off, never drawn) make the log more like a real one. See
      :class:`confounded_envs.envs.dials.Dials`.

    No optimum is known exactly. :func:`confounded_envs.reference_values` gives the best known.
    """

    fee: float = DRAWN
    final_reward: bool = DRAWN

    family_seed = 5
    moved_by_w = CARRY
    factor_names = ("value", "flows", "sentiment")
    observation_names = ("position", "last return", "spread", "carry", "book")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("fee", self.fee, 0, 1)
        check_flag("final_reward", self.final_reward)

    def draw_settings(self, rng: np.random.Generator) -> dict[str, float]:
        shared = super().draw_settings(rng)
        return {
            **shared,
            "skill": round(rng.uniform(0.7, 1), 2),
            "consistency": round(rng.uniform(0.45, 0.75), 2),
            "fee": round(rng.uniform(0.005, 0.03), 3),
            "final_reward": bool(rng.random() < 0.3),
        }

    @cached_property
    def market(self) -> Market:
        rng = self.constants_rng()
        exposures = rng.uniform(0.6, 1, 3)[: self.factors]
        return Market(
            edge=rng.uniform(0.18, 0.3),
            exposures=exposures / np.linalg.norm(exposures),
            chasing=rng.uniform(0.3, 1),
            tilt=rng.uniform(-1, 1),
            loss_limit=rng.uniform(2, 4),
            carry=rng.uniform(0.5, 0.9),
            margin=rng.uniform(0.4, 0.7),
        )

    @property
    def n_actions(self) -> int:
        return 3

    @property
    def observation_space(self) -> Space:
        return real_box(5)

    def first_observation(self, rng: np.random.Generator, n: int) -> Array:
        last_return, spread, carry = rng.standard_normal((3, n))
        return np.column_stack([np.zeros(n), last_return, spread, carry, np.zeros(n)])

    def next_observation(self, rng: np.random.Generator, observation: Array, level: Array, dose: Array) -> Array:
        return_noise, spread_noise, carry = rng.standard_normal((3, len(level)))
        change = self.market.edge * level + return_noise
        spread = 0.6 * observation[:, SPREAD] + 0.8 * spread_noise
        book = observation[:, BOOK] + dose * change - self.cost(observation, dose)
        return np.column_stack([dose, change, spread, carry, book])

    def cost(self, observation: Array, dose: Array) -> Array:
        trading = self.fee * np.exp(0.6 * observation[:, SPREAD]) * np.abs(dose - observation[:, POSITION])
        holding = self.market.margin * np.abs(dose) - self.market.carry * observation[:, CARRY] * dose
        return trading + self.market.edge * holding

    def weights(self, observation: Array) -> Array:
        return np.broadcast_to(self.market.exposures[:, None], (self.factors, len(observation)))

    def aim(self, observation: Array, level: Array) -> Array:
        bias = self.market.chasing * observation[:, LAST_RETURN] + self.market.tilt
        return level + self.market.carry * observation[:, CARRY] + (1 - self.skill) * bias

    def mean_reward(self, observation: Array, level: Array, dose: Array, t: int | Array) -> Array:
        return dose * self.market.edge * level - self.cost(observation, dose)

    def ending_chance(self, observation: Array, level: Array, dose: Array) -> Array:
        return 0.3 * expit(-2 * (observation[:, BOOK] + self.market.loss_limit))

    def push(self, observation: Array, dose: Array) -> Array:
        return -0.05 * dose

    def reward(self, now: Moment, following: Moment, dose: Array, noise: Array) -> Array:
        book = following.observation[:, BOOK]
        if self.final_reward:
            return np.where(following.ended | (following.t == self.horizon), book, 0.0)
        return book - now.observation[:, BOOK]

    def level_reading(self, following: Array) -> tuple[Array, float]:
        return following[:, LAST_RETURN] / self.market.edge, 1 / self.market.edge
