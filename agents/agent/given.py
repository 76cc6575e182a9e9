"""A team's own rule, known only by the action that it proposed in each row of a table."""

from __future__ import annotations

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from agents.agent.base import Agent
from agents.core.fingerprints import Fingerprint
from agents.identification.catalogue import Way
from agents.regression.cells import cell_sums, find_cells, number_cells
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

REPRODUCED = 0.9  # Of the rows. A rule that is predicted less well may read something unrecorded.


class GivenRule(Agent):
    """Some scores also ask what it would have proposed under other advice. A tree that imitates it answers that.

    Attributes:
        accuracy_: how much of the difference from the advice that tree reproduces on held-out rows.
    """

    _takes_weights = _takes_unadvised = True

    def __init__(self, proposed: Array) -> None:
        self.proposed = proposed

    def fit(self, data: Dataset) -> GivenRule:
        super().fit(data.replace(blank=None))
        self.fingerprint_ = Fingerprint(0, np.empty(0, dtype=np.uint8))  # It was not learned from these rewards.
        self.use_recommendation = bool(data.advised.any())
        return self

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        X = _inputs(data.observation, data.z, data.recommendation * data.advised, data.t)
        self.cells_, cell = number_cells(X)
        counts = cell_sums(cell, one_hot(self.proposed, data.n_actions), len(self.cells_))
        self.chances_ = counts / counts.sum(axis=1, keepdims=True)
        # The tree predicts the action that replaces the advice, or -1 for none. Either that or the action is simpler.
        follows = (self.proposed == data.recommendation) & data.advised
        held_out = rng.random(len(X)) < 0.25
        found = []
        for target in (np.where(follows, -1, self.proposed), self.proposed):
            tree = DecisionTreeClassifier(random_state=0).fit(X[~held_out], target[~held_out])
            found.append((float((tree.predict(X) != target)[held_out].sum()), tree.fit(X, target)))
        errors, self.tree_ = min(found, key=lambda each: each[0])
        self.accuracy_ = 1 - errors / max((~follows)[held_out].sum(), 1)

    def _act(self, history: History) -> Array:
        advice = history.recommendation * self.use_recommendation
        X = _inputs(history.observation, history.z, advice, np.full(len(history), history.t))
        guessed = self.tree_.predict(X)
        cell = find_cells(self.cells_, X)
        imitated = one_hot(np.where(guessed < 0, advice, guessed), self.n_actions_)
        return np.where(cell[:, None] < 0, imitated, self.chances_[cell])

    def _doubts(self, way: Way) -> dict[str, str]:
        if self.accuracy_ >= REPRODUCED or way.is_unconfounded:
            return {}
        return {
            "unexplained rule": "The proposed actions cannot be told from the state, Z and the advice. If the rule "
            "reads another column, add it to the state. If it reads W or anything later, its value cannot be estimated."
        }


def _inputs(state: Array, z: Array, advice: Array, t: Array) -> Array:
    return np.column_stack([state, z, advice, t])
