"""What each reference policy of a planned problem knows of U."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from confounded_envs.envs.inventory import Inventory
from confounded_envs.envs.lasting import Lasting
from confounded_envs.envs.lending import Lending
from confounded_envs.envs.model import Model, Situation
from confounded_envs.oracles.filtering import Belief, Tracker
from confounded_envs.oracles.inventory import InventoryTracker
from confounded_envs.oracles.lasting import LastingTracker
from confounded_envs.oracles.lending import LendingTracker
from confounded_envs.support import Array


def tracker_for(model: object) -> Tracker | None:
    """A subclass of Lasting states its own laws. One of Inventory or Lending may have changed those that we know."""
    if isinstance(model, Lasting):
        return LastingTracker(model)
    if type(model) is Inventory:
        return InventoryTracker(model)
    return LendingTracker(model) if type(model) is Lending else None


@dataclass(frozen=True)
class Viewpoint(ABC):
    model: Model

    #: Whether the belief holds all that the policy's inputs and its past say about the future.
    sufficient = True

    @cached_property
    def tracker(self) -> Tracker:
        tracker = tracker_for(self.model)
        assert tracker is not None
        return tracker

    @abstractmethod
    def start(self, now: Situation) -> Belief: ...

    def advance(self, belief: Belief, before: Situation, action: Array, now: Situation) -> Belief:
        return self.start(now)

    def further_inputs(self, now: Situation) -> list[Array]:
        """What the policy reads besides the observation and its belief."""
        return self.tracker.action_traces(now)


class SeesU(Viewpoint):
    def start(self, now: Situation) -> Belief:
        return Belief.certain(now.U.T)


class WithoutAdvice(Viewpoint):
    def start(self, now: Situation) -> Belief:
        return self.observe(self.tracker.prior(len(now.observation)), now)

    def advance(self, belief: Belief, before: Situation, action: Array, now: Situation) -> Belief:
        return self.observe(self.tracker.after_step(belief, before, action, now), now)

    def observe(self, belief: Belief, now: Situation) -> Belief:
        return self.tracker.after_z(belief, now)


class WholeHistory(WithoutAdvice):
    """The expert's fallback and habit follow from the advice and the actions so far, so this policy may know them."""

    def observe(self, belief: Belief, now: Situation) -> Belief:
        return self.tracker.after_advice(super().observe(belief, now), now)

    def further_inputs(self, now: Situation) -> list[Array]:
        return super().further_inputs(now) + self.tracker.advice_traces(now)


class WithoutMemory(Viewpoint):
    """The step's number, observation, Z and advice."""

    sufficient = False

    def start(self, now: Situation) -> Belief:
        belief = self.tracker.after_z(self.tracker.prior(len(now.observation)), now)
        return self.tracker.after_advice(belief, self.tracker.forgetting(now))

    def further_inputs(self, now: Situation) -> list[Array]:
        return [now.recommendation]
