"""Beliefs in a lasting U, from the true model: a normal law for each episode.

Z and the observations are linear in U with normal noise, so their updates are Kalman's, and exact. The advice, and that
the episode goes on, depend on U through the level alone. After them the belief is the normal law with the right mean
and covariance, which quadrature over the level gives. This is assumed-density filtering.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from confounded_envs.envs.lasting import Lasting
from confounded_envs.support import Array

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


class Belief(NamedTuple):
    """``mean`` is (factors, episodes), and ``covariance`` is (factors, factors, episodes)."""

    mean: Array
    covariance: Array

    @classmethod
    def prior(cls, factors: int, n: int) -> Belief:
        return cls(np.zeros((factors, n)), np.repeat(np.eye(factors)[..., None], n, axis=2))

    def along(self, weights: Array) -> Marginal:
        with_u = (self.covariance * weights).sum(axis=1)
        return Marginal(self, (weights * self.mean).sum(axis=0), (weights * with_u).sum(axis=0), with_u)


class Marginal(NamedTuple):
    """A belief's law of one weighted sum of the factors. ``with_u`` is that sum's covariance with each factor."""

    belief: Belief
    mean: Array
    variance: Array
    with_u: Array

    @property
    def nodes(self) -> Array:
        """(nodes, episodes)."""
        return self.mean + np.sqrt(self.variance) * NODES[:, None]

    def given_reading(self, reading: Array, noise: float | Array) -> Belief:
        gain = self.variance / (self.variance + noise**2)
        return self._moved(gain * (reading - self.mean), 1 - gain)

    def given_likelihood(self, likelihood: Array) -> Belief:
        """``likelihood`` is that of what was seen, at each of the nodes."""
        posterior = NODE_WEIGHTS[:, None] * likelihood + 1e-300
        posterior /= posterior.sum(axis=0)
        centre = NODES @ posterior
        return self._moved(centre * np.sqrt(self.variance), NODES**2 @ posterior - centre**2)

    def _moved(self, shift: Array, variance_ratio: Array) -> Belief:
        slope = self.with_u / self.variance
        covariance = self.belief.covariance + slope[:, None] * slope * (self.variance * (variance_ratio - 1))
        return Belief(self.belief.mean + slope * shift, covariance)


def after_z(model: Lasting, belief: Belief, observation: Array, z: Array) -> Belief:
    readings, noise = model.z_reading(observation, z)
    for factor, reading in enumerate(readings):
        marginal = Marginal(belief, belief.mean[factor], belief.covariance[factor, factor], belief.covariance[factor])
        belief = marginal.given_reading(reading, noise)
    return belief


def after_advice(model: Lasting, belief: Belief, observation: Array, advice: Array, fallback: Array) -> Belief:
    level = belief.along(model.weights(observation))
    chances = model.advice_chances(observation, level.nodes, fallback)
    return level.given_likelihood(chances[advice, :, np.arange(len(advice))].T)


def after_step(model: Lasting, belief: Belief, observation: Array, action: Array, following: Array) -> Belief:
    """The belief in the next U, given that the episode goes on to the observation ``following``."""
    weights = model.weights(observation)
    dose = model.doses[action]
    if reading := model.level_reading(following):
        belief = belief.along(weights).given_reading(*reading)
    if model.early_end:
        level = belief.along(weights)
        belief = level.given_likelihood(1 - model.ending_chance(observation, level.nodes, dose))
    kept = model.retention[:, None]
    innovation = np.diag(1 - model.retention**2)[..., None]
    return Belief(
        kept * belief.mean + model.shift(observation, weights, dose),
        kept[:, None] * kept * belief.covariance + innovation,
    )
