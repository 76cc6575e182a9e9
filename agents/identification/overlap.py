"""How often the expert takes each action, and how much of the advice the state explains."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from agents.core.folds import assign_folds, next_seed
from agents.identification.strength import MAX_ROWS
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

RARE = 0.04  # An action is rare where its chance is below this, divided by the number of actions.


def expert_model(data: Dataset, rng: np.random.Generator) -> tuple[float, Array]:
    """On held-out rows: the accuracy of predicting the advice from the state, and P(action | state, Z)."""
    rows = rng.permutation(len(data.action))[:MAX_ROWS]
    held_out = assign_folds(data, 2, rng)[data.episode[rows]] == 0

    def chances(inputs: Array, target: Array) -> Array:
        inputs = np.column_stack([Scaling.fit(inputs, KNEE)(inputs), np.zeros(len(inputs))])
        tables = [np.tile(one_hot(target[~held_out], data.n_actions).mean(axis=0), (held_out.sum(), 1))]
        forest = RandomForestClassifier(60, min_samples_leaf=10, random_state=next_seed(rng))
        for model in (LogisticRegression(C=100), forest) if np.ptp(target[~held_out]) else ():
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                model.fit(inputs[~held_out], target[~held_out])
            tables.append(model.predict_proba(inputs[held_out]) @ one_hot(model.classes_, data.n_actions))
        return min(tables, key=lambda table: ((table - one_hot(target[held_out], data.n_actions)) ** 2).sum())

    advice = data.recommendation[rows]
    accuracy = float((chances(data.observation[rows], advice).argmax(axis=1) == advice[held_out]).mean())
    return accuracy, chances(np.hstack([data.observation[rows], data.z[rows]]), data.action[rows])
