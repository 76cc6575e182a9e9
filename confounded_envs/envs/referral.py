"""ConfoundedInstrument-v0 and ConfoundedMediator-v0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from confounded_envs.envs.model import Assumptions, Model, real_box
from confounded_envs.support import Array, check_int, check_range, draw, softmax
from confounded_envs.support.gym_types import Space


class Referred(NamedTuple):
    """A :class:`Situation`, with the instrument of this decision and the mediator of the one before."""

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array
    instrument: Array
    mediator: Array


@dataclass(frozen=True)
class Referral(Model):
    """A referral that the patient may not take up, from an expert who is swayed by a free place."""

    skill: float = 2.0
    strength: float = 0.4
    uptake: float = 0.7
    actions: int = 2

    observation_names: ClassVar[tuple[str, ...]] = ("severity", "frailty", "idle")

    def __post_init__(self) -> None:
        check_int("horizon", self.horizon, 1, 1)
        check_int("actions", self.actions, 2, 4 if "mediator" in self.logged_roles else 2)
        check_range("skill", self.skill, -10, 10)
        check_range("strength", self.strength, 0, 1)
        check_range("uptake", self.uptake, 0, 1)

    @property
    def n_actions(self) -> int:
        return self.actions

    @property
    def observation_space(self) -> Space:
        return real_box(3)

    @property
    def _doses(self) -> Array:
        return np.linspace(-1, 1, self.actions)

    def judgement(self, severity: Array, u: Array) -> Array:
        """The chances of the expert's own choice, with the actions on a new last axis."""
        return softmax(self.skill * ((u - 0.5 * severity)[..., None] * self._doses - self._doses**2 / 2))

    def advice(self, severity: Array, u: Array) -> Array:
        """Its chances, averaged over the instrument."""
        return (1 - self.strength) * self.judgement(severity, u) + self.strength / self.actions

    def care(self, severity: Array, u: Array) -> Array:
        """What each value of the mediator adds to the reward."""
        return (u + 0.6 * severity - 0.2)[..., None] * self._doses + (1 - self._doses**2) / 2

    def effects(self, severity: Array, u: Array) -> Array:
        """What each action adds to the mean reward."""
        care = self.care(severity, u)
        return self.uptake * care + (1 - self.uptake) * care.mean(axis=-1, keepdims=True)

    def reset(self, rng: np.random.Generator, n: int) -> Any:
        state = rng.standard_normal((n, 3))
        u = rng.standard_normal(n)
        place = rng.integers(self.actions, size=n)
        own = draw(self.judgement(state[:, 0], u), rng.random(n))
        advice = np.where(rng.random(n) < self.strength, place, own)
        none = np.empty((n, 0))
        instrument = place[:, None] * 1.0 if "instrument" in self.logged_roles else none
        mediator = np.zeros((n, 1)) if "mediator" in self.logged_roles else none
        return Referred(state, u[:, None], none, none, advice, instrument, mediator)

    def step(self, rng: np.random.Generator, now: Any, action: Array) -> tuple[Any, Array]:
        n = len(action)
        (severity, frailty, _) = now.observation.T
        u = now.U[:, 0]
        taken_up = np.where(rng.random(n) < self.uptake, action, rng.integers(self.actions, size=n))
        reward = self.care(severity, u)[np.arange(n), taken_up] - u - 0.5 * frailty + 0.5 * rng.standard_normal(n)
        return now._replace(mediator=now.mediator * 0 + taken_up[:, None]), reward

    @property
    def assumptions(self) -> Assumptions:
        return Assumptions(memoryless=True, valid_z=False, valid_w=False, bridge_exists=False, overlap=True)


@dataclass(frozen=True)
class Instrument(Referral):
    """A referral with no proxies, but with an instrument: whether a place happens to be free.

    ## Description
    U and the three columns (severity s, frailty f and an idle one) are standard normal. The actions have doses d,
    evenly spaced from -1 to 1. The expert sees U but misreads s, and picks with odds ``exp(skill (d (U - s / 2) - d^2 /
    2))``. The instrument is a uniformly drawn action, and with probability ``strength`` it becomes the advice instead.
    The care received is the action with probability ``uptake``, and is otherwise uniform.

    ## Spaces
    The observation is a ``Box`` of three float64. The action is ``Discrete(2)``.

    ## Rewards and episode end
    With d the dose of the care received, ``R = d (U + 0.6 s - 0.2) + (1 - d^2) / 2 - U - f / 2`` plus normal noise of
    standard deviation 0.5. An episode is one step.

    ## Info
    ``U`` and ``instrument`` have one column. ``W``, ``Z``, ``O_0`` and ``mediator`` have none. A policy does not see
    the instrument, and neither does the best super-policy.

    ## Arguments
    - ``skill`` (2): from -10 to 10.
    - ``strength`` (0.4): from 0 to 1. Near 0 the instrument is weak.
    - ``uptake`` (0.7): from 0 to 1.
    """

    logged_roles: ClassVar[tuple[str, ...]] = ("instrument",)


@dataclass(frozen=True)
class Mediator(Referral):
    """A referral with no proxies, but with a mediator: the care that the patient goes on to receive.

    ## Description
    The process is ``ConfoundedInstrument-v0``'s, with the care received logged in place of the instrument.

    ## Spaces
    The observation is a ``Box`` of three float64. The action is ``Discrete(actions)``.

    ## Rewards and episode end
    As in ``ConfoundedInstrument-v0``. An episode is one step.

    ## Info
    ``U`` and ``mediator`` have one column. The mediator is that of the step just taken, and 0 on reset. ``W``, ``Z``,
    ``O_0`` and ``instrument`` have no columns.

    ## Arguments
    - ``actions`` (2): 2 to 4.
    - ``skill`` (2), ``strength`` (0.4), ``uptake`` (0.7): as in ``ConfoundedInstrument-v0``. At an uptake of 1 the
      mediator is the action, and identifies nothing.
    """

    logged_roles: ClassVar[tuple[str, ...]] = ("mediator",)
