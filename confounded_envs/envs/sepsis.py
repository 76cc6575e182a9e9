"""ConfoundedSepsis-v0."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import gymnasium as gym
import numpy as np

from confounded_envs.envs import sepsis_rules as rules
from confounded_envs.envs.model import Assumptions, Model, Situation, noisy_reading
from confounded_envs.support import Array, check_int, check_range, draw
from confounded_envs.support.gym_types import Space


@dataclass(frozen=True)
class Sepsis(Model):
    """The sepsis simulator of Oberst and Sontag, with diabetes and glucose hidden.

    ## Description
    Heart rate and blood pressure have 3 levels, oxygen 2 and glucose 5. Antibiotics lower a high heart rate and
    pressure, ventilation raises oxygen, and vasopressors raise pressure and a diabetic's glucose. A vital that no
    treatment governs drifts. ``sepsis_rules.py`` has every probability; unlike the original's main branch, it lets a
    non-diabetic's glucose drift upward from any level. The clinician sees the whole state.

    The original has no proxies. W, Z and O_0 are ours: independent noisy readings of (diabetes, glucose).

    ## Spaces
    The observation is ``MultiDiscrete``: heart rate, pressure, oxygen, and whether antibiotics, ventilation and
    vasopressors are in force. The action is ``Discrete(8)``: 4 antibiotics + 2 ventilation + vasopressors.

    ## Rewards and episode end
    Three or more abnormal vitals end the episode with -1. No abnormal vital and no treatment ends it with +1.
    Otherwise it ends with 0 after ``horizon`` steps.

    ## Info
    ``U``, ``W``, ``Z`` and ``O_0`` have two columns each: diabetes and glucose.

    ## Arguments
    - ``horizon`` (20): at most 1,000.
    - ``skill`` (0.95): the chance that the clinician picks the optimal action (at discount 0.99), else another.
    - ``diabetes`` (0.2): its prevalence, before terminal starts are drawn again.
    - ``proxy_accuracy`` (0.8): the chance that a reading is right, else it is any other level.
    - ``recommendation_to_w`` (0): a violation. The chance that W's diabetes reading copies the advice on vasopressors.
    """

    horizon: int = 20
    skill: float = 0.95
    diabetes: float = 0.2
    proxy_accuracy: float = 0.8
    recommendation_to_w: float = 0.0
    hidden_names: ClassVar[tuple[str, ...]] = ("diabetes", "glucose")
    observation_names: ClassVar[tuple[str, ...]] = (
        "heart rate",
        "pressure",
        "oxygen",
        "antibiotics",
        "ventilation",
        "vasopressors",
    )

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, 1000)
        for name in ("skill", "diabetes", "proxy_accuracy", "recommendation_to_w"):
            check_range(name, getattr(self, name), 0, 1)

    @property
    def n_actions(self) -> int:
        return rules.N_ACTIONS

    @property
    def observation_space(self) -> Space:
        return gym.spaces.MultiDiscrete([3, 3, 2, 2, 2, 2])

    @cached_property
    def advice(self) -> Array:
        """P(recommendation | state)."""
        return noisy_reading(rules.N_ACTIONS, self.skill)[rules.clinician_action()]

    @cached_property
    def start(self) -> Array:
        return rules.start_distribution(self.diabetes)

    @cached_property
    def _readings(self) -> tuple[Array, Array]:
        return noisy_reading(2, self.proxy_accuracy), noisy_reading(5, self.proxy_accuracy)

    @staticmethod
    def full_state(observation: Array, u: Array) -> tuple[Array, ...]:
        """The index of each row in the rules' tables."""
        heart, pressure, oxygen, antibiotics, ventilation, vasopressors = observation.astype(np.int64).T
        diabetes, glucose = u.astype(np.int64).T
        return diabetes, 4 * antibiotics + 2 * ventilation + vasopressors, heart, pressure, oxygen, glucose

    def _read(self, rng: np.random.Generator, u: Array) -> Array:
        return np.column_stack([draw(table[u[:, i]], rng.random(len(u))) for i, table in enumerate(self._readings)])

    def _emit(self, rng: np.random.Generator, state: tuple[Array, ...]) -> Situation:
        diabetes, treatments, heart, pressure, oxygen, glucose = state
        observation = np.column_stack([heart, pressure, oxygen, treatments >> 2, treatments >> 1 & 1, treatments & 1])
        u = np.column_stack([diabetes, glucose])
        advice = draw(self.advice[state], rng.random(len(u)))
        w = self._read(rng, u)
        w[:, 0] = np.where(rng.random(len(u)) < self.recommendation_to_w, advice & 1, w[:, 0])
        return Situation(observation, u, w, self._read(rng, u), advice)

    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        index = rng.choice(self.start.size, size=n, p=self.start.ravel())
        return self._emit(rng, np.unravel_index(index, rules.SHAPE))

    def draw_o0(self, rng: np.random.Generator, first: Situation) -> Array:
        return self._read(rng, first.U)

    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        diabetes, before, *vitals = self.full_state(now.observation, now.U)
        moved = (
            draw(table[diabetes, before, action, level], rng.random(len(action)))
            for table, level in zip(rules.vital_tables(), vitals, strict=True)
        )
        state = (diabetes, action, *moved)
        return self._emit(rng, state), rules.outcome()[state]

    def is_terminal(self, now: Situation) -> Array:
        return rules.outcome()[self.full_state(now.observation, now.U)] != 0

    @property
    def assumptions(self) -> Assumptions:
        valid_w = self.recommendation_to_w == 0
        return Assumptions(
            memoryless=self.horizon == 1,
            valid_z=True,
            valid_w=valid_w,
            bridge_exists=valid_w and self.proxy_accuracy not in (0.2, 0.5),
            overlap=0 < self.skill < 1,
        )
