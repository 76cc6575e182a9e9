"""What each reference policy of a lasting problem knows of U."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from confounded_envs.envs.lasting import NOT_OVERRIDDEN, Lasting, Moment
from confounded_envs.oracles.filtering import Belief, after_advice, after_step, after_z
from confounded_envs.support import Array


@dataclass(frozen=True)
class Viewpoint(ABC):
    model: Lasting

    #: Whether the belief holds all that the policy's inputs and its past say about the future.
    sufficient = True

    @abstractmethod
    def start(self, now: Moment) -> Belief: ...

    def advance(self, belief: Belief, before: Moment, action: Array, now: Moment) -> Belief:
        return self.start(now)

    def further_inputs(self, now: Moment) -> list[Array]:
        """What the policy reads besides the observation and its belief."""
        return []


class SeesU(Viewpoint):
    def start(self, now: Moment) -> Belief:
        n, factors = now.U.shape
        return Belief(now.U.T, np.zeros((factors, factors, n)))


class WithoutAdvice(Viewpoint):
    def start(self, now: Moment) -> Belief:
        return self.observe(Belief.prior(self.model.factors, len(now.t)), now)

    def advance(self, belief: Belief, before: Moment, action: Array, now: Moment) -> Belief:
        return self.observe(after_step(self.model, belief, before.observation, action, now.observation), now)

    def observe(self, belief: Belief, now: Moment) -> Belief:
        return after_z(self.model, belief, now.observation, now.Z)


class WholeHistory(WithoutAdvice):
    """The expert's fallback follows from the advice and the actions so far, so this policy may know it."""

    def observe(self, belief: Belief, now: Moment) -> Belief:
        belief = super().observe(belief, now)
        return after_advice(self.model, belief, now.observation, now.recommendation, now.fallback)

    def further_inputs(self, now: Moment) -> list[Array]:
        return [now.fallback != NOT_OVERRIDDEN] if self.model.reaction else []


class WithoutMemory(Viewpoint):
    """The step's number, observation, Z and advice."""

    sufficient = False

    def start(self, now: Moment) -> Belief:
        n = len(now.t)
        belief = after_z(self.model, Belief.prior(self.model.factors, n), now.observation, now.Z)
        return after_advice(self.model, belief, now.observation, now.recommendation, np.full(n, NOT_OVERRIDDEN))

    def further_inputs(self, now: Moment) -> list[Array]:
        return [now.recommendation]
