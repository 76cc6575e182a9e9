"""Dynamic programming in a latent model, with the expert as a prior.

A move that was made n times has a counted value with variance ``noise / n``. Its prior is normal: the mean is its
state's level plus a slope times the expert's log chance of the move, and the slope and the variance are estimated from
all the moves at once. So where the expert proves good, a seldom tried move is taken to be as poor as the expert thinks
it. Where the expert proves poor, the counts decide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.counts.latent import LatentModel
from agents.regression.cells import cell_sums
from confounded_envs.support import Array

PRIOR_ROWS = 5.0  # A state's own noise counts against that of all states as its rows do against this many.


class Backup(NamedTuple):
    """The posterior mean and standard deviation of ``Q[state, action, u]``."""

    mean: Array
    spread: Array


class Planner:
    def __init__(self, model: LatentModel, discount: float) -> None:
        self.model = model
        self.discount = discount
        self.moves = model.moves
        self.shape = model.counts.shape
        self.pair = self.moves.state * self.shape[1] + self.moves.action
        self.preference = np.log(model.advice) - np.log(model.advice).mean(axis=1, keepdims=True)

    def _by_pair(self, of_moves: Array) -> Array:
        return cell_sums(self.pair, self.model.chance * of_moves, self.shape[0] * self.shape[1]).reshape(self.shape)

    def _onward(self, value: Array | None) -> Array:
        """``[move, u]``, the discounted value of where each leads."""
        if value is None:
            return np.zeros_like(self.model.chance)
        onward = np.vstack([value, np.zeros(self.shape[2])])[self.moves.following]
        return self.discount * np.einsum("muv,mv->mu", self.model.drift[: len(onward)], onward)

    def ahead(self, value: Array | None) -> Array:
        """``[state, action, u]``, the mean of the next step's value, with no reward and no prior."""
        return self._by_pair(self._onward(value))

    def backup(self, value: Array | None) -> Backup:
        """From ``value[state, u]`` at the next step, or ``None`` at the last."""
        model = self.model
        outcome = model.reward + self._onward(value)
        counted = self._by_pair(outcome)
        squares = model.counts * np.maximum(self._by_pair(outcome**2) - counted**2, 0)
        freedom = np.maximum(model.counts - 1, 0)
        overall = squares.sum() / (freedom.sum() + 1e-9)
        noise = (squares.sum(axis=(1, 2)) + PRIOR_ROWS * overall) / (freedom.sum(axis=(1, 2)) + PRIOR_ROWS)
        noise = noise + model.reward_noise + 1e-6 * outcome.var() + 1e-200
        mean, spread = self._posterior(counted, noise[:, None, None])
        return Backup(mean + model.last_reward if value is None else mean, spread)

    def _posterior(self, counted: Array, noise: Array) -> Backup:
        """Empirical Bayes: a few rounds that alternate between the prior's mean and its variance."""
        known = self.model.counts / (self.model.counts + PRIOR_ROWS)
        variance = np.average((counted - _level(counted, known)) ** 2, weights=known + 1e-12) + 1e-200
        # A move that has always done the same may still do otherwise, with a chance of about 1 / (1 + n).
        precision = self.model.counts / (noise + variance / (1 + self.model.counts))
        for _ in range(4):
            weight = precision / (1 + variance * precision)
            q, x = (each - _level(each, weight) for each in (counted, self.preference))
            slope = (weight * q * x).sum() / ((weight * x * x).sum() + 1e-200)
            free = 1 - weight / (weight.sum(axis=1, keepdims=True) + 1e-200)
            ratio = (weight**2 * (q - slope * x) ** 2).sum() / ((weight * free).sum() + 1e-200)
            variance = variance * np.clip(ratio, 0.1, 10) ** 1.5
        weight = precision / (1 + variance * precision)
        level, level_variance = _shrunk_levels(counted - slope * self.preference, weight)
        prior = level + slope * self.preference
        kept = variance * weight
        return Backup(prior + kept * (counted - prior), np.sqrt((1 - kept) * (variance + (1 - kept) * level_variance)))

    def flow(self, mass: Array) -> Array:
        """From a mass on ``[state, action, u]`` to that on the next ``[state, u]``."""
        leaving = mass.reshape(-1, self.shape[2])[self.pair] * self.model.chance
        arriving = np.einsum("mu,muv->mv", leaving, self.model.drift[: len(leaving)])
        return self.discount * cell_sums(self.moves.following, arriving, self.shape[0] + 1)[:-1]


def _level(values: Array, weight: Array) -> Array:
    return (weight * values).sum(axis=1, keepdims=True) / (weight.sum(axis=1, keepdims=True) + 1e-200)


def _shrunk_levels(values: Array, weight: Array) -> tuple[Array, Array]:
    """Each state's level, shrunk towards that of all states with the same U, and its variance."""
    own = _level(values, weight)
    precision = weight.sum(axis=1, keepdims=True)
    trust = precision / (precision + np.median(precision[precision > 0]) if precision.any() else 1) + 1e-12
    centre = np.average(own, axis=0, weights=trust)
    variance = np.average((own - centre) ** 2, weights=trust)
    kept = variance * precision / (1 + variance * precision)
    return centre + kept * (own - centre), variance * (1 - kept)
