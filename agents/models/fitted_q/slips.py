"""A small network for the choices of an expert who slips.

The expert intends an action, with chances from the network, and with some probability picks uniformly instead. Fitting
that probability lets the network be sure of the intent where a plain softmax would have to stay vague. A network suits
long logs: their rows are many, and an expert's rule is seldom a sum of a few terms. It is kept as arrays, and only its
training needs JAX. See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from agents.core.chunks import chunks
from agents.core.saving import saveable
from confounded_envs.support import Array, softmax

MAX_SLIP_LOGIT = 8.0


def intent_logits(layers: list[Any], X: Any) -> Any:
    """It runs on NumPy's arrays and on JAX's."""
    *hidden, (last_weights, last_bias) = zip(layers[:-1:2], layers[1::2], strict=True)
    for weights, bias in hidden:
        X = (X @ weights + bias).clip(0)
    return X @ last_weights + last_bias


@saveable
@dataclass(frozen=True)
class SlipNetwork:
    """``layers`` alternates weights and biases, and ends with the logit of the chance of a slip."""

    layers: list[Array]

    @classmethod
    def fit(cls, X: Array, masks: Array, labels: Array, classes: int, weight: Array, seed: int) -> SlipNetwork:
        """Each row of ``masks`` is a set of inputs to learn from: the others are zero."""
        training = importlib.import_module("agents.models.fitted_q.slips_training")
        return training.trained(X, masks, labels, classes, weight, np.random.default_rng(seed))

    @property
    def slips(self) -> float:
        return float(expit(np.clip(self.layers[-1][0], -MAX_SLIP_LOGIT, MAX_SLIP_LOGIT)))

    def intents(self, X: Array) -> Array:
        """(rows, classes)."""
        return np.vstack([softmax(intent_logits(self.layers, X[part])) for part in chunks(len(X))])

    def chances(self, X: Array) -> Array:
        intents = self.intents(X)
        return self.slips / intents.shape[1] + (1 - self.slips) * intents
