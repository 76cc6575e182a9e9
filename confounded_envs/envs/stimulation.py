"""ConfoundedStimulation-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from confounded_envs.envs.lasting import Lasting, Moment
from confounded_envs.envs.model import DRAWN, real_box
from confounded_envs.support import Array, check_flag, check_int
from confounded_envs.support.gym_types import Space

TOLERANCE, MEDICATION, ACTIVITY = range(3)
FINAL_WEIGHT = 5.0


class Patient(NamedTuple):
    power: float
    habituation: float
    medication_effect: float
    craving: float
    reward_noise: float
    #: (channels, factors), with columns of unit length that share no channel.
    loadings: Array


@dataclass(frozen=True)
class Stimulation(Lasting):
    """A family of patients under brain stimulation, with a symptom that only they feel.

    ## Description
    ``problem`` seeds one member. U holds up to three slow symptoms: tremor, stiffness and slowness. The patient's
    activity decides which of them is felt now, and the level L is that mix of them, with variance 1. An action d is
    evenly spaced from -1, which is off, to 1. Its relief is ``power ((1 + d) (1.2 - 0.4 tolerance) - 1)``, for a power
    of 0.9 to 1.3. The tolerance moves 10% to 20% of the way to ``(1 + d) / 2`` a step, with noise, so use builds it and
    rest restores it. With ``impact``, relief carries over, and moves L by ``-0.1 impact relief``.

    The patient feels L, and aims at their need, ``L - m medication``. Short of full ``skill`` they notice the
    medication less, and want too much or too little. They never allow for the tolerance. Their advice is a noisy choice
    near that aim.

    ## Spaces
    The observation is a ``Box`` of three float64: the tolerance, from 0 to 1, and the medication and the activity,
    which are fresh standard normals. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    Too little relief hurts, and so does too much: the comfort is ``exp(-(need - relief)^2 / 2)``. A step earns the
    comfort less ``0.1 L``, plus normal noise. With ``final_reward`` only the last step counts, five times over. With
    ``early_end`` the patient gives up with chance ``0.06 (1 - comfort)`` a step.

    ## Info
    ``U`` and ``W`` have a column for each symptom. W, a clinician's later rating, is U plus normal noise. ``Z`` has
    ``channels`` columns, each a faint trace of one symptom in noise of standard deviation ``z_noise``. A symptom's
    channels together say as much as one reading of it with that noise. ``O_0`` is the first step's Z.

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
    - ``actions`` (2 to 4; at most 9), ``channels`` (6 to 16; at most 256) and ``final_reward`` (true in a quarter).
    - ``reaction`` (0, never drawn): from -1 to 1. Once overridden, the expert gives a fixed answer with this chance,
      for the rest of the episode. Above 0 they defer, and advise the last action taken. Below 0 they dig in, and repeat
      the advice that was last overridden. A log of the expert's own actions shows neither.
    - The dials ``w_to_reward``, ``w_to_state``, ``w_offset``, ``z_offset``, ``style``, ``memory``, ``delayed_effect``,
      ``delay``, ``heavy_losses`` and ``proxies`` (off, never drawn) make the log more like a real one. See
      :class:`confounded_envs.envs.dials.Dials`.

    No optimum is known exactly. :func:`confounded_envs.reference_values` gives the best known.
    """

    actions: int = DRAWN
    channels: int = DRAWN
    final_reward: bool = DRAWN

    family_seed = 7
    moved_by_w = MEDICATION
    factor_names = ("tremor", "stiffness", "slowness")
    observation_names = ("tolerance", "medication", "activity")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("actions", self.actions, 2, 9)
        check_int("channels", self.channels, self.factors, 256)
        check_flag("final_reward", self.final_reward)

    def draw_settings(self, rng: np.random.Generator) -> dict[str, float]:
        return {
            **super().draw_settings(rng),
            "actions": int(rng.integers(2, 5)),
            "channels": int(rng.integers(6, 17)),
            "final_reward": bool(rng.random() < 0.25),
        }

    @cached_property
    def patient(self) -> Patient:
        rng = self.constants_rng()
        constants = rng.uniform([0.9, 0.1, 0.1, -0.5, 0.1], [1.3, 0.2, 0.4, 1, 0.3])
        strengths = rng.uniform(0.5, 1, self.channels) * rng.choice([-1, 1], self.channels)
        reads = np.arange(self.channels)[:, None] % self.factors == np.arange(self.factors)
        loadings = strengths[:, None] * reads
        power, habituation, medication_effect, craving, reward_noise = constants
        loadings /= np.linalg.norm(loadings, axis=0)
        return Patient(power, habituation, medication_effect, craving, reward_noise, loadings)

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return real_box(3)

    def first_observation(self, rng: np.random.Generator, n: int) -> Array:
        return np.column_stack([rng.random(n), *rng.standard_normal((2, n))])

    def next_observation(self, rng: np.random.Generator, observation: Array, level: Array, dose: Array) -> Array:
        tolerance_noise, medication, activity = rng.standard_normal((3, len(level)))
        tolerance = observation[:, TOLERANCE]
        built = tolerance + self.patient.habituation * ((1 + dose) / 2 - tolerance)
        return np.column_stack([np.clip(built + 0.15 * tolerance_noise, 0, 1), medication, activity])

    def relief(self, observation: Array, dose: Array) -> Array:
        """On the level's scale: with the current off it suits a level of ``-power``."""
        return self.patient.power * ((1 + dose) * (1.2 - 0.4 * observation[:, TOLERANCE]) - 1)

    def comfort(self, observation: Array, level: Array, dose: Array) -> Array:
        need = level - self.patient.medication_effect * observation[:, MEDICATION]
        return np.exp(-((need - self.relief(observation, dose)) ** 2) / 2)

    def weights(self, observation: Array) -> Array:
        return self.scene_weights(observation[:, ACTIVITY])

    def aim(self, observation: Array, level: Array) -> Array:
        noticed = self.skill * self.patient.medication_effect * observation[:, MEDICATION]
        return level - noticed + (1 - self.skill) * self.patient.craving

    def reward_weight(self, t: int | Array) -> float | Array:
        return FINAL_WEIGHT * (t == self.horizon - 1) if self.final_reward else 1.0

    def mean_reward(self, observation: Array, level: Array, dose: Array, t: int | Array) -> Array:
        return self.reward_weight(t) * (self.comfort(observation, level, dose) - 0.1 * level)

    def ending_chance(self, observation: Array, level: Array, dose: Array) -> Array:
        return 0.06 * (1 - self.comfort(observation, level, dose))

    def push(self, observation: Array, dose: Array) -> Array:
        return -0.1 * self.relief(observation, dose)

    def reward(self, now: Moment, following: Moment, dose: Array, noise: Array) -> Array:
        mean = self.mean_reward(now.observation, now.level, dose, now.t)
        return mean + self.reward_weight(now.t) * self.patient.reward_noise * noise + 0.0

    def draw_z(self, rng: np.random.Generator, observation: Array, u: Array) -> Array:
        return u @ self.patient.loadings.T + self.z_noise * rng.standard_normal((len(u), self.channels))

    def z_reading(self, observation: Array, z: Array) -> tuple[Array, float | Array]:
        return (z @ self.patient.loadings).T, self.z_noise
