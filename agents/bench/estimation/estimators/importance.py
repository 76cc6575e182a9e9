"""Weighted importance sampling, per decision (Precup, Sutton and Singh, 2000)."""

from __future__ import annotations

import numpy as np

from agents.bench.estimation.answers import Answer
from agents.bench.estimation.estimators.unconfounded import expert_chances, replay, state_features
from confounded_envs import Dataset, Policy
from confounded_envs.support import Array

RESAMPLES = 400
LEAST_EFFECTIVE = 100  # Episodes.


class WeightedImportanceSampling:
    """The value is the sum over steps t of ``sum_i w_it r_it / sum_i w_it``.

    ``w_it`` is the product, up to step t of episode i, of ``pi(a | x) / mu(a | x)``, with pi averaged over the advice.
    An episode that has ended keeps its weight and earns 0. The interval is a percentile bootstrap of episodes, with mu
    held fixed. It is trusted if the last weights count as at least 100 episodes.
    """

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    def fit(self, data: Dataset) -> None:
        data = data.flattened()
        self.data = data
        self.expert = expert_chances(state_features(data), data)

    def estimate(self, policy: Policy) -> Answer:
        data = self.data
        rng = np.random.default_rng(self.seed)
        taken = np.arange(len(data.action)), data.action
        ratios = replay(policy, data, self.expert, rng).averaged[taken] / self.expert[taken]
        weights = np.cumprod(self._by_episode(ratios, after_the_end=1.0), axis=1)
        rewards = self._by_episode(data.reward, after_the_end=0.0)
        if not weights[:, -1].any():
            raise ValueError("the policy would have played none of the logged episodes")
        weights = weights / weights.max(axis=0)

        value = float(((weights * rewards).sum(axis=0) / weights.sum(axis=0)).sum())
        counts = rng.exponential(size=(RESAMPLES, len(data)))  # Rubin's bootstrap, which never drops every weight.
        resampled = (counts @ (weights * rewards) / (counts @ weights)).sum(axis=1)
        low, high = np.quantile(resampled, [0.025, 0.975])
        effective = weights[:, -1].sum() ** 2 / (weights[:, -1] ** 2).sum()
        return Answer(value, min(low, value), max(high, value), trusted=effective >= LEAST_EFFECTIVE)

    def _by_episode(self, column: Array, after_the_end: float) -> Array:
        table = np.full((len(self.data), self.data.lengths.max()), after_the_end)
        table[self.data.episode, self.data.t] = column
        return table
