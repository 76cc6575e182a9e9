"""ConfoundedDriving-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from confounded_envs.envs.lasting import Lasting, Moment
from confounded_envs.envs.model import DRAWN, expit, real_box
from confounded_envs.support import Array, check_int
from confounded_envs.support.gym_types import Space

SPEED, BEND, FOG, ROAD = range(4)


class Route(NamedTuple):
    response: float
    gusts: float
    bend_risk: float
    haste: float
    reward_noise: float


@dataclass(frozen=True)
class Driving(Lasting):
    """A family of drives with noisy sensors, and a driver who sees what they miss.

    ## Description
    ``problem`` seeds one member. U holds up to three hazards that come and go slowly: ice, traffic and walkers. The
    kind of road decides which of them matters now, and the hazard level L is that mix of them, with variance 1. An
    action d, evenly spaced from -1 to 1, asks for the speed ``1 + 0.6 d``. The car's pace over the next stretch goes
    70% to 90% of the way there, and gusts then move its speed, within 0 and 2. With ``impact``, haste builds the hazard
    by ``0.1 impact (pace - 1)`` a step.

    The driver sees L, and aims at ``-L - b bend``. Short of full ``skill`` they heed bends less, and are too hasty or
    too timid. Their advice is a noisy choice near that aim. With several hazards, advice given on one kind of road says
    little about another, so a policy has to remember where it heard what.

    ## Spaces
    The observation is a ``Box`` of four float64: the speed, the bend, the fog and the kind of road. The last three are
    standard normals, of which only the fog lasts. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    The risk is ``expit(1.5 (L + b bend)) pace^2``, where the problem fixes b (0.2 to 0.5). A step earns the pace less
    the risk, plus normal noise. With ``early_end`` the risk counts 0.8 times, and the car crashes with chance
    ``0.04 risk``, which ends the episode.

    ## Info
    ``U``, ``W`` and ``Z`` have a column for each hazard. Z, the sensors, is U plus normal noise, which the fog
    multiplies by ``exp(0.3 fog)``. W, a later review of the video, is U plus normal noise. ``O_0`` is the first Z.

    ## Arguments
    ``problem`` (0) draws every argument that is left as ``None``, from the range in brackets.

    - ``horizon`` (14 to 24; at most 200).
    - ``factors`` (1 to 3): the dimension of U.
    - ``persistence`` (0.95 to 0.995): the share of U's first factor that is left after a step. The second and third
      keep that to the powers 1.5 and 2. Fresh noise holds each factor's variance at 1.
    - ``impact`` (0 in half of the problems, else 0.2 to 0.8; at most 1): how much actions move U.
    - ``z_noise`` (2.5 to 10) and ``w_noise`` (0.4 to 0.9): the proxies' standard deviations, given U.
    - ``skill`` (0.5 to 1): at 1 the expert has no bias.
    - ``consistency`` (0.2 to 0.6): at 0 the advice is random, and at 1 it is mostly the action nearest to the aim.
      One piece of advice in 20 is a uniform slip.
    - ``early_end`` (true in about a third of the problems).
    - ``actions`` (2 to 4; at most 9).
    - ``reaction`` (0, never drawn): from -1 to 1. Once overridden, the expert gives a fixed answer with this chance,
      for the rest of the episode. Above 0 they defer, and advise the last action taken. Below 0 they dig in, and repeat
      the advice that was last overridden. A log of the expert's own actions shows neither.
    - The dials ``w_to_reward``, ``w_to_state``, ``w_offset``, ``z_offset``, ``style``, ``memory``, ``delayed_effect``,
      ``delay``, ``heavy_losses`` and ``proxies`` (off, never drawn) make the log more like a real one. See
      :class:`confounded_envs.envs.dials.Dials`.

    No optimum is known exactly. :func:`confounded_envs.reference_values` gives the best known.
    """

    actions: int = DRAWN

    family_seed = 6
    direction = -1
    moved_by_w = BEND
    factor_names = ("ice", "traffic", "walkers")
    observation_names = ("speed", "bend", "fog", "road")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("actions", self.actions, 2, 9)

    def draw_settings(self, rng: np.random.Generator) -> dict[str, float]:
        return {**super().draw_settings(rng), "actions": int(rng.integers(2, 5))}

    @cached_property
    def route(self) -> Route:
        rng = self.constants_rng()
        return Route(
            response=rng.uniform(0.7, 0.9),
            gusts=rng.uniform(0.25, 0.4),
            bend_risk=rng.uniform(0.2, 0.5),
            haste=rng.uniform(-0.5, 1),
            reward_noise=rng.uniform(0.2, 0.5),
        )

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return real_box(4)

    def first_observation(self, rng: np.random.Generator, n: int) -> Array:
        speed_noise, bend, fog, road = rng.standard_normal((4, n))
        return np.column_stack([np.clip(1 + 0.4 * speed_noise, 0, 2), bend, fog, road])

    def next_observation(self, rng: np.random.Generator, observation: Array, level: Array, dose: Array) -> Array:
        speed_noise, bend, fog_noise, road = rng.standard_normal((4, len(level)))
        speed = np.clip(self.pace(observation, dose) + self.route.gusts * speed_noise, 0, 2)
        return np.column_stack([speed, bend, 0.8 * observation[:, FOG] + 0.6 * fog_noise, road])

    def pace(self, observation: Array, dose: Array) -> Array:
        """The speed over this stretch."""
        speed = observation[:, SPEED]
        return speed + self.route.response * (1 + 0.6 * dose - speed)

    def risk(self, observation: Array, level: Array, dose: Array) -> Array:
        danger = expit(1.5 * (level + self.route.bend_risk * observation[:, BEND]))
        return danger * self.pace(observation, dose) ** 2

    def weights(self, observation: Array) -> Array:
        return self.scene_weights(observation[:, ROAD])

    def aim(self, observation: Array, level: Array) -> Array:
        return (1 - self.skill) * self.route.haste - level - self.skill * self.route.bend_risk * observation[:, BEND]

    def mean_reward(self, observation: Array, level: Array, dose: Array, t: int | Array) -> Array:
        price = 0.8 if self.early_end else 1.0  # A crash adds its own price.
        return self.pace(observation, dose) - price * self.risk(observation, level, dose)

    def ending_chance(self, observation: Array, level: Array, dose: Array) -> Array:
        return 0.04 * self.risk(observation, level, dose)

    def push(self, observation: Array, dose: Array) -> Array:
        return 0.1 * (self.pace(observation, dose) - 1)

    def reward(self, now: Moment, following: Moment, dose: Array, noise: Array) -> Array:
        mean = self.mean_reward(now.observation, now.level, dose, now.t)
        return mean + self.route.reward_noise * noise

    def sensor_noise(self, observation: Array) -> Array:
        return self.z_noise * np.exp(0.3 * observation[:, FOG])

    def draw_z(self, rng: np.random.Generator, observation: Array, u: Array) -> Array:
        return u + self.sensor_noise(observation)[:, None] * rng.standard_normal(u.shape)

    def z_reading(self, observation: Array, z: Array) -> tuple[Array, float | Array]:
        return z.T, self.sensor_noise(observation)
