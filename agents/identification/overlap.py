"""How often the expert takes each action, and how much of the advice the state explains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.folds import assign_folds
from agents.regression.atoms import Atoms, constant
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse import classify, lines_of, products
from confounded_envs import Dataset
from confounded_envs.support import Array, softmax

RARE = 0.04  # An action is rare where its chance is below this, divided by the number of actions.


def expert_model(data: Dataset, rng: np.random.Generator) -> tuple[float, Array]:
    """On held-out rows: the accuracy of predicting the advice from the state, and P(action | state, Z)."""
    rows = subsample(data, rng)
    held_out = assign_folds(data, 2, rng)[data.episode[rows]] == 0

    def chances(inputs: Array, target: Array) -> Array:
        factors = constant(len(inputs)).join(Atoms.fit(inputs)(inputs))
        training = replace(factors, values=np.ascontiguousarray(factors.values[:, ~held_out]))
        sample, lines = sample_of(data, rows[~held_out]), products(lines_of(training))
        logits = classify(training, target[~held_out], data.n_actions, sample, products([0]), lines, rounds=6)
        return softmax(np.column_stack([logit(factors) for logit in logits]))[held_out]

    advice = data.recommendation[rows]
    accuracy = float((chances(data.observation[rows], advice).argmax(axis=1) == advice[held_out]).mean())
    return accuracy, chances(np.hstack([data.observation[rows], data.z[rows]]), data.action[rows])
