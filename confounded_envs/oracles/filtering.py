"""Beliefs in a lasting hidden state, from the true model: a normal law for each episode.

A reading that is linear in the state, with normal noise, has Kalman's update, which is exact. Any other evidence, such
as the advice or a count, depends on the state through one weighted sum. After it the belief is the normal law with the
right mean and covariance, which quadrature over that sum gives. This is assumed-density filtering.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from confounded_envs.envs.model import Model
from confounded_envs.support import Array

ModelType = TypeVar("ModelType", bound=Model)
#: The model's own kind of situation.
Now = TypeVar("Now")


class Rule(NamedTuple):
    """Gauss-Hermite quadrature over a standard normal."""

    nodes: Array
    weights: Array

    @classmethod
    def of(cls, points: int) -> Rule:
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
        return cls(nodes, weights / weights.sum())


COARSE = Rule.of(7)
#: For evidence that may be much sharper than the belief.
FINE = Rule.of(15)


class Belief(NamedTuple):
    """``mean`` is (parts, episodes), and ``covariance`` is (parts, parts, episodes)."""

    mean: Array
    covariance: Array

    @classmethod
    def centred(cls, covariance: Array, n: int) -> Belief:
        return cls(np.zeros((len(covariance), n)), np.repeat(covariance[..., None], n, axis=2))

    @classmethod
    def certain(cls, state: Array) -> Belief:
        return cls(state, np.zeros((len(state), *state.shape)))

    def along(self, weights: Array, rule: Rule = COARSE) -> Marginal:
        """``weights`` are those of the first parts. The others have none."""
        used = len(weights)
        with_state = (self.covariance[:, :used] * weights).sum(axis=1)
        mean = (weights * self.mean[:used]).sum(axis=0)
        return Marginal(self, mean, (weights * with_state[:used]).sum(axis=0), with_state, rule)

    def of(self, *parts: int, rule: Rule = COARSE) -> Marginal:
        """The law of the sum of these parts."""
        with_state = self.covariance[list(parts)].sum(axis=0)
        return Marginal(self, self.mean[list(parts)].sum(axis=0), with_state[list(parts)].sum(axis=0), with_state, rule)

    def faded(self, retention: Array, innovation: Array) -> Belief:
        """After each part keeps its share ``retention``, and gains noise of variance ``innovation``."""
        kept = retention[:, None]
        return Belief(kept * self.mean, kept[:, None] * kept * self.covariance + np.diag(innovation)[..., None])


class Marginal(NamedTuple):
    """A belief's law of one weighted sum of the parts. ``with_state`` is that sum's covariance with each part."""

    belief: Belief
    mean: Array
    variance: Array
    with_state: Array
    rule: Rule

    @property
    def nodes(self) -> Array:
        """(nodes, episodes)."""
        return self.mean + np.sqrt(self.variance) * self.rule.nodes[:, None]

    def given_reading(self, reading: Array, noise: float | Array) -> Belief:
        gain = self.variance / (self.variance + noise**2)
        return self._moved(gain * (reading - self.mean), 1 - gain)

    def given_likelihood(self, likelihood: Array) -> Belief:
        """``likelihood`` is that of what was seen, at each of the nodes."""
        posterior = self.rule.weights[:, None] * (likelihood + 1e-300)
        posterior /= posterior.sum(axis=0)
        centre = self.rule.nodes @ posterior
        variance_ratio = np.maximum(self.rule.nodes**2 @ posterior - centre**2, 1e-3)  # One node may take it all.
        return self._moved(centre * np.sqrt(self.variance), variance_ratio)

    def given_choice(self, chances: Array, chosen: Array) -> Belief:
        """``chances`` is (actions, nodes, episodes)."""
        return self.given_likelihood(chances[chosen, :, np.arange(len(chosen))].T)

    def _moved(self, shift: Array, variance_ratio: Array) -> Belief:
        slope = self.with_state / self.variance
        covariance = self.belief.covariance + slope[:, None] * slope * (self.variance * (variance_ratio - 1))
        return Belief(self.belief.mean + slope * shift, covariance)


class Prospects(NamedTuple):
    """(actions, episodes): each action's mean reward, and its chance that the episode goes on."""

    reward: Array
    survival: Array


@dataclass(frozen=True)
class Tracker(ABC, Generic[ModelType, Now]):
    """All that the planner must know of a family. A belief's first parts are U."""

    model: ModelType

    @abstractmethod
    def prior(self, n: int) -> Belief: ...

    @abstractmethod
    def after_z(self, belief: Belief, now: Now) -> Belief: ...

    @abstractmethod
    def after_advice(self, belief: Belief, now: Now) -> Belief: ...

    @abstractmethod
    def after_step(self, belief: Belief, before: Now, action: Array, now: Now) -> Belief:
        """The belief in the next state, given that the episode goes on to the observation of ``now``."""

    @abstractmethod
    def believed(self, now: Now, belief: Belief) -> Prospects: ...

    @abstractmethod
    def true(self, now: Now) -> Prospects: ...

    def summary(self, now: Now, belief: Belief) -> list[Array]:
        """What a policy reads of its belief."""
        return list(belief.mean)

    def forgetting(self, now: Now) -> Now:
        """The situation as it seems to one who remembers no earlier step."""
        return now

    def action_traces(self, now: Now) -> list[Array]:
        """What matters of the earlier actions, beyond the observation and the belief."""
        return []

    def advice_traces(self, now: Now) -> list[Array]:
        """The same of the earlier advice."""
        return []

    def expert_state(self, now: Now) -> list[Array]:
        """All that lasts in the expert."""
        return []
