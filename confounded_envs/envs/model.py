"""What an environment's author writes: one model over a batch of episodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np

from confounded_envs.support import Array
from confounded_envs.support.gym_types import Space

if TYPE_CHECKING:
    from confounded_envs.data.schema import Schema

#: The default of an argument that a family draws from its ``problem``. It takes the type of any field.
DRAWN: Any = None
#: The share of advice that is a uniform slip, in :func:`slipping_choice`.
SLIPS = 0.05


class Situation(NamedTuple):
    """The decision about to be taken in each of n episodes.

    ``observation`` is (n,) for a Discrete space and (n, d) otherwise. ``U``, ``W`` and ``Z`` are (n, columns), with no
    columns for a proxy that the environment lacks. ``recommendation`` is (n,). A model may return a named tuple of its
    own that starts with these fields. A further field ``action_mask``, (n, actions), says what is allowed.
    """

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array


@dataclass(frozen=True)
class Assumptions:
    """Which of the learners' assumptions hold. ``None`` means not known.

    Attributes:
        memoryless: given the observation, U is independent of the past.
        valid_z: there is a Z, and it affects neither the reward nor the next state.
        valid_w: there is a W, and given U and the observation it is independent of Z and the recommendation.
        bridge_exists: some function of W and the observation has, given U, the mean of each action's reward.
        overlap: every action is recommended with positive probability, whatever U is.
    """

    memoryless: bool | None = None
    valid_z: bool | None = None
    valid_w: bool | None = None
    bridge_exists: bool | None = None
    overlap: bool | None = None


class Model(ABC):
    """A confounded decision process, written once for ``gym.make``, ``gym.make_vec``, collection and rollouts.

    Subclass it as a frozen dataclass whose fields are the environment's arguments, and pass the class to
    :func:`confounded_envs.register`. The random numbers drawn must not depend on the actions: two policies then meet
    the same noise. ``hidden_names`` and ``observation_names`` label the columns in ``render()``.
    """

    horizon: int = 1
    hidden_names: ClassVar[tuple[str, ...]] = ("U",)
    observation_names: ClassVar[tuple[str, ...]] = ()
    #: ``"instrument"`` or ``"mediator"``, if the model's situations have such a further field for ``collect`` to log.
    logged_roles: ClassVar[tuple[str, ...]] = ()
    #: Further fields of the model's situations that stay out of ``info``.
    _unshown: ClassVar[tuple[str, ...]] = ()

    @property
    def _schema(self) -> Schema | None:
        """The names that its logs get, if they are not numbers."""
        return None

    def _shown_fields(self, now: Situation) -> list[str]:
        """Those of a situation that go in ``info``."""
        unshown = ("observation", *self._unshown)
        return [name for name in now._fields if name not in unshown]

    @property
    def n_actions(self) -> int:
        return 2

    @property
    @abstractmethod
    def observation_space(self) -> Space: ...

    @abstractmethod
    def reset(self, rng: np.random.Generator, n: int) -> Situation:
        """Draw the first decision of n episodes."""

    @abstractmethod
    def step(self, rng: np.random.Generator, now: Situation, action: Array) -> tuple[Situation, Array]:
        """Execute one action per episode. Return the next decision and the rewards, and leave ``now`` unchanged."""

    def draw_o0(self, rng: np.random.Generator, first: Situation) -> Array:
        """O_0, of shape (n, columns). By default the first Z."""
        return first.Z.copy()

    def is_terminal(self, now: Situation) -> Array | None:
        """Which episodes have ended before the horizon, or ``None`` if none ever does."""
        return None

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions()


def real_box(columns: int, bound: float = 1e6) -> gym.spaces.Box:
    """A float64 box whose bound no draw reaches. Gymnasium's checker objects to infinite ones."""
    return gym.spaces.Box(-bound, bound, (columns,), np.float64)


def expit(logit: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(logit / 2)


def slipping_choice(logits: Array) -> Array:
    """An expert's chance of each action, along the first axis: a softmax, but for their slips."""
    odds = np.exp(logits - logits.max(axis=0))
    return SLIPS / len(logits) + (1 - SLIPS) * odds / odds.sum(axis=0)


def noisy_reading(levels: int, accuracy: float) -> Array:
    """P(reading | truth): right with probability ``accuracy``, else any other level."""
    return np.where(np.eye(levels, dtype=bool), accuracy, (1 - accuracy) / (levels - 1))


def fill_open_arguments(model: Model, drawn: dict[str, float]) -> None:
    """Give each field of a frozen model that is ``None`` its drawn value."""
    for name, value in drawn.items():
        if getattr(model, name) is None:
            object.__setattr__(model, name, value)
