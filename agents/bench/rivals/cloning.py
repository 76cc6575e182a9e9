"""Cloning, combined with the advice by Bayes' rule. It never looks at a reward."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier

from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

UNLIKELIEST = 0.15  # The share of (row, action) pairs, by predicted chance, that only a slip is taken to explain.


class CloneWithAdvice:
    """Takes the expert's likeliest intent, if the advice is that intent or else a uniform slip.

    Boosted trees give the chance of each advice from the observation and Z. The chance of a slip to any one action is
    how often, on held-out rows, the advice was an action that the trees found unlikeliest.
    """

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        X = np.hstack([data.observation, data.z])
        advice = data.recommendation
        held_out = np.random.default_rng(self.seed).random(len(X)) < 0.25
        self.n_actions = data.n_actions
        self.trees = HistGradientBoostingClassifier(max_iter=40, early_stopping=False, random_state=self.seed)
        self.trees.fit(X[~held_out], advice[~held_out])
        chances = self._chances(X[held_out])
        unlikely = chances <= np.quantile(chances, UNLIKELIEST)
        self.slip = min(float(one_hot(advice[held_out], self.n_actions)[unlikely].mean()), 0.9 / self.n_actions)
        self.trees.fit(X, advice)
        return self

    def _chances(self, X: Array) -> Array:
        chances = np.zeros((len(X), self.n_actions))
        chances[:, self.trees.classes_] = self.trees.predict_proba(X)[:, : len(self.trees.classes_)]
        return chances

    def act(self, history: History) -> Array:
        intent = np.maximum(self._chances(np.hstack([history.observation, history.z])) - self.slip, 1e-6)
        likelihood = self.slip + (1 - self.slip * self.n_actions) * one_hot(history.recommendation, self.n_actions)
        return (intent * likelihood).argmax(axis=1)
