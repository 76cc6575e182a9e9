"""What Trading, Driving and Stimulation share: a continuous U that lasts, and an expert who sees it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from confounded_envs.envs.dials import Dials, heavy_loss, lasting_offsets
from confounded_envs.envs.model import DRAWN, Assumptions, Model, expit, fill_open_arguments, slipping_choice
from confounded_envs.support import Array, check_flag, check_int, check_range, draw

NOT_OVERRIDDEN = -1
#: Each further factor of U forgets faster: it keeps ``persistence`` to these powers.
FORGETTING = (1.0, 1.5, 2.0)


class Moment(NamedTuple):
    """A :class:`Situation`, with what else the model must remember."""

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array
    t: Array
    ended: Array
    #: (episodes, factors): how U mixes into the level.
    weights: Array
    level: Array
    #: W less U, before it is skewed or counted.
    w_error: Array
    #: What each episode keeps throughout.
    w_offset: Array
    z_offset: Array
    style: Array
    #: The action that an overridden expert tends to repeat, or ``NOT_OVERRIDDEN``.
    fallback: Array
    #: A fading mean of the doses advised so far.
    habit: Array
    #: (episodes, delay): the doses whose effect is still to come, the oldest first.
    pending: Array


class Traces(NamedTuple):
    """The last fields of a :class:`Moment`, which follow from the earlier advice and actions."""

    fallback: Array
    habit: Array
    pending: Array


@dataclass(frozen=True)
class Lasting(Dials, Model):
    """A family of problems whose U has up to three normal factors, each of which changes slowly.

    At each step U matters through one number, the *level*: the factors, mixed by weights that may depend on the
    observation. An action is a *dose* from -1 to 1. Methods that take a level or a dose keep the episodes on the last
    axis, and broadcast over any others.
    """

    problem: int = 0
    horizon: int = DRAWN
    factors: int = DRAWN
    persistence: float = DRAWN
    impact: float = DRAWN
    z_noise: float = DRAWN
    w_noise: float = DRAWN
    skill: float = DRAWN
    consistency: float = DRAWN
    early_end: bool = DRAWN
    reaction: float = 0.0

    #: With ``problem``, it seeds a family's draws.
    family_seed: ClassVar[int]
    factor_names: ClassVar[tuple[str, str, str]]
    #: 1 if a higher level calls for a higher dose, and otherwise -1.
    direction: ClassVar[int] = 1
    #: The column of the observation that ``w_to_state`` moves.
    moved_by_w: ClassVar[int]
    _unshown: ClassVar[tuple[str, ...]] = Moment._fields[Moment._fields.index("ended") :]

    def __post_init__(self) -> None:
        check_int("problem", self.problem, 0)
        fill_open_arguments(self, self.draw_settings(np.random.default_rng([self.problem, self.family_seed, 0])))
        check_int("horizon", self.horizon, 1, 200)
        check_int("factors", self.factors, 1, len(FORGETTING))
        check_range("persistence", self.persistence, 0, 1)
        check_range("impact", self.impact, 0, 1)
        check_range("z_noise", self.z_noise, 0.1, 100)
        check_range("w_noise", self.w_noise, 0, 100)
        check_range("skill", self.skill, 0, 1)
        check_range("consistency", self.consistency, 0, 1)
        check_flag("early_end", self.early_end)
        check_range("reaction", self.reaction, -1, 1)
        self.check_dials()

    def draw_settings(self, rng: np.random.Generator) -> dict[str, float]:
        """A value for each argument that may be left open."""
        return {
            "horizon": int(rng.integers(14, 25)),
            "factors": int(rng.integers(1, 4)),
            "persistence": round(rng.uniform(0.95, 0.995), 3),
            "impact": round(rng.uniform(0.2, 0.8), 2) * (rng.random() < 0.5),
            "z_noise": round(2.5 * 4 ** rng.random(), 1),
            "w_noise": round(rng.uniform(0.4, 0.9), 2),
            "skill": round(rng.uniform(0.5, 1), 2),
            "consistency": round(rng.uniform(0.2, 0.6), 2),
            "early_end": bool(rng.random() < 0.35),
        }

    def constants_rng(self) -> np.random.Generator:
        """For the parts of a problem that are not arguments."""
        return np.random.default_rng([self.problem, self.family_seed, 1])

    # What each family defines.

    @abstractmethod
    def first_observation(self, rng: np.random.Generator, n: int) -> Array: ...

    @abstractmethod
    def next_observation(self, rng: np.random.Generator, observation: Array, level: Array, dose: Array) -> Array: ...

    @abstractmethod
    def weights(self, observation: Array) -> Array:
        """(factors, episodes), of unit length: how the factors mix into the level."""

    @abstractmethod
    def aim(self, observation: Array, level: Array) -> Array:
        """The dose that the expert would like."""

    @abstractmethod
    def mean_reward(self, observation: Array, level: Array, dose: Array, t: int | Array) -> Array:
        """Over an episode, these have the same expected sum as the rewards, under any policy."""

    @abstractmethod
    def ending_chance(self, observation: Array, level: Array, dose: Array) -> Array:
        """That this step ends the episode, where ``early_end`` is set."""

    @abstractmethod
    def push(self, observation: Array, dose: Array) -> Array:
        """How far the dose moves the level, at an ``impact`` of 1."""

    @abstractmethod
    def reward(self, now: Moment, following: Moment, dose: Array, noise: Array) -> Array:
        """What a step pays with the dials off, given a standard normal."""

    def draw_z(self, rng: np.random.Generator, observation: Array, u: Array) -> Array:
        return u + self.z_noise * rng.standard_normal(u.shape)

    def z_reading(self, observation: Array, z: Array) -> tuple[Array, float | Array]:
        """All that Z says: each factor plus normal noise, as (factors, episodes), and that noise's spread."""
        return z.T, self.z_noise

    def level_reading(self, following: Array) -> tuple[Array, float] | None:
        """What the next observation says of the level, if anything: it plus normal noise, and that noise's spread."""
        return None

    # What they share.

    @property
    def hidden_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.factor_names[: self.factors]

    @cached_property
    def doses(self) -> Array:
        return np.linspace(-1, 1, self.n_actions)

    @cached_property
    def retention(self) -> Array:
        """The share of each factor that is left after a step."""
        return self.persistence ** np.array(FORGETTING[: self.factors])

    @cached_property
    def renewal(self) -> Array:
        """The spread of the fresh noise that holds each factor's variance at 1."""
        return np.sqrt(1 - self.retention**2)

    @cached_property
    def scene_centres(self) -> Array:
        return np.linspace(-1, 1, self.factors)[:, None]

    def scene_weights(self, scene: Array) -> Array:
        """Weights under which each factor matters most in its own range of a standard normal."""
        bumps = np.exp(scene * self.scene_centres - self.scene_centres**2 / 2)
        return bumps / np.sqrt((bumps**2).sum(axis=0))

    def survival(self, observation: Array, level: Array, dose: Array) -> float | Array:
        return 1 - self.ending_chance(observation, level, dose) if self.early_end else 1.0

    def shift(self, observation: Array, weights: Array, dose: Array) -> Array:
        """(factors, episodes): what a dose adds to U."""
        return self.impact * self.push(observation, dose) * weights

    def felt_level(self, level: Array, leaning: Array | float, habit: Array) -> Array:
        """The level at which an expert with no leaning and no habit would advise as this one does."""
        if not (self.style or self.memory):
            return level
        return level + self.direction * (leaning + self.memory * habit)

    def loss_chance(self, level: Array, dose: Array) -> Array:
        return 0.03 * expit(-2 * self.direction * dose * level)

    def delayed_reward(self, pending: Array, dose: Array) -> Array | float:
        return self.delayed_effect * (pending[:, 0] - dose) if self.delayed_effect else 0.0

    def advice_chances(self, observation: Array, level: Array, fallback: Array) -> Array:
        """With the actions on a new first axis."""
        doses = self.doses.reshape(-1, *[1] * level.ndim)
        sharpness = 4 * self.consistency**1.5
        chances = slipping_choice(-sharpness * (doses - self.aim(observation, level)) ** 2 / 2)
        if not self.reaction:
            return chances
        repeats = abs(self.reaction) * (fallback != NOT_OVERRIDDEN)
        return (1 - repeats) * chances + repeats * (np.arange(self.n_actions).reshape(doses.shape) == fallback)

    def first_traces(self, n: int) -> Traces:
        return Traces(np.full(n, NOT_OVERRIDDEN), np.zeros(n), np.zeros((n, self.delay if self.delayed_effect else 0)))

    def next_traces(self, now: Moment, action: Array) -> Traces:
        fallback, habit, pending = now.fallback, now.habit, now.pending
        if self.reaction > 0:
            fallback = np.where((action != now.recommendation) | (fallback != NOT_OVERRIDDEN), action, fallback)
        elif self.reaction < 0:
            fallback = np.where(action != now.recommendation, now.recommendation, fallback)
        if self.memory:
            habit = (habit + self.doses[now.recommendation]) / 2
        if self.delayed_effect:
            pending = np.column_stack([pending[:, 1:], self.doses[action]])
        return Traces(fallback, habit, pending)

    def _moment(
        self,
        rng: np.random.Generator,
        observation: Array,
        u: Array,
        t: Array,
        ended: Array,
        offsets: tuple[Array, Array, Array],
        traces: Traces,
    ) -> Moment:
        w_offset, z_offset, style = offsets
        weights = self.weights(observation)
        level = (weights * u.T).sum(axis=0)
        chances = self.advice_chances(observation, self.felt_level(level, style, traces.habit), traces.fallback)
        advice = draw(chances.T, rng.random(len(u)))
        w_error = w_offset + self.w_noise * rng.standard_normal(u.shape)
        w = self.recorded(u + w_error, self.w_noise, self.w_offset)
        z = self.recorded(self.draw_z(rng, observation, u + z_offset), self.z_noise, self.z_offset)
        return Moment(observation, u, w, z, advice, t, ended, weights.T, level, w_error, *offsets, *traces)

    def reset(self, rng: np.random.Generator, n: int) -> Any:
        u = rng.standard_normal((n, self.factors))
        observation = self.first_observation(rng, n)
        offsets = (
            lasting_offsets(rng, self.w_offset, u.shape),
            lasting_offsets(rng, self.z_offset, u.shape),
            lasting_offsets(rng, self.style, (n,)),
        )
        t = np.zeros(n, dtype=np.int64)
        return self._moment(rng, observation, u, t, np.zeros(n, dtype=bool), offsets, self.first_traces(n))

    def step(self, rng: np.random.Generator, now: Any, action: Array) -> tuple[Any, Array]:
        dose = self.doses[action]
        innovation = self.renewal * rng.standard_normal(now.U.shape)
        u = self.retention * now.U + self.shift(now.observation, now.weights.T, dose).T + innovation
        observation = self.next_observation(rng, now.observation, now.level, dose)
        if self.w_to_state:
            observation[:, self.moved_by_w] += self.w_to_state * own_part_of_w(now)
        ended = rng.random(len(action)) >= self.survival(now.observation, now.level, dose)
        offsets = now.w_offset, now.z_offset, now.style
        following = self._moment(rng, observation, u, now.t + 1, ended, offsets, self.next_traces(now, action))
        reward = self.reward(now, following, dose, rng.standard_normal(len(action)))
        if self.w_to_reward:
            reward = reward + self.w_to_reward * own_part_of_w(now)
        if self.delayed_effect:
            reward = reward + self.delayed_reward(now.pending, dose)
        if self.heavy_losses:
            struck = rng.random(len(action)) < self.loss_chance(now.level, dose)
            reward = reward - struck * self.heavy_losses * heavy_loss(rng, len(action))
        return following, reward

    def is_terminal(self, now: Any) -> Array | None:
        return now.ended if self.early_end else None

    @property
    def assumptions(self) -> Assumptions:
        # What an episode keeps besides U is hidden too, and so is a dose whose effect is still to come.
        kept = (self.w_offset, self.z_offset, self.style, self.memory, self.delayed_effect)
        memoryless = self.horizon == 1 or not (self.persistence or self.impact or any(kept))
        return Assumptions(memoryless, valid_z=True, valid_w=True, overlap=True)


def own_part_of_w(now: Moment) -> Array:
    return (now.weights * now.w_error).sum(axis=1)
