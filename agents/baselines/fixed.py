"""Baselines that learn nothing."""

from __future__ import annotations

import numpy as np

from agents.agent.base import Agent
from agents.core.saving import saveable
from confounded_envs import Dataset, History
from confounded_envs.support import Array


@saveable
class FollowRecommendation(Agent):
    """The behavior agent. It needs fitting only for ``predict`` and ``save``."""

    use_z = False
    _takes_unadvised = True

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        pass

    def act(self, history: History) -> Array:
        return history.recommendation


@saveable
class RandomPolicy(Agent):
    """Every allowed action with the same probability. ``seed`` fixes the draws of ``predict``."""

    use_recommendation = use_z = False

    def __init__(self, seed: int | None = 0) -> None:
        self.seed = seed

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        pass

    def act(self, history: History) -> Array:
        self._check_fitted()
        allowed = np.ones((len(history), self.n_actions_)) if history.allowed is None else history.allowed
        return allowed / allowed.sum(axis=1, keepdims=True)
