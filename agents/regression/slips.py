"""A small network for the choices of an expert who slips.

The expert intends an action, with chances from the network, and with some probability picks uniformly instead. Fitting
that probability lets the network be sure of the intent where a plain softmax would have to stay vague. A network suits
long logs: their rows are many, and an expert's rule is seldom a sum of a few terms. It is written out here because
scikit-learn's has no such floor, and is kept as arrays. See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from agents.core.chunks import chunks
from agents.core.saving import saveable
from confounded_envs.support import Array, softmax

WIDTH = 48  # Of two hidden layers. Held-out rows stop the training, so it bounds only what can be fitted.
BATCH = 256
EPOCHS = 12
STEP_RANGE = (400, 4000)  # Enough for a small log to converge, and bounded time for a large one.
CHECKS = 20
LEARNING_RATE = 8e-3
DECAY = 0.03  # Of the weights, as in AdamW.


@saveable
@dataclass(frozen=True)
class SlipNetwork:
    """``layers`` alternates weights and biases, and ends with the logit of the chance of a slip."""

    layers: list[Array]

    @classmethod
    def fit(cls, X: Array, masks: Array, labels: Array, classes: int, weight: Array, seed: int) -> SlipNetwork:
        """Each row of ``masks`` is a set of inputs to learn from: the others are zero. Adam, with early stopping."""
        rng, X, masks = np.random.default_rng(seed), X.astype(np.float32), masks.astype(np.float32)
        layers = []
        for before, after in itertools.pairwise([X.shape[1], WIDTH, WIDTH, classes]):
            layers += [rng.standard_normal((before, after)) / np.sqrt(before), np.zeros(after)]
        network = cls([layer.astype(np.float32) for layer in (*layers, np.full(1, -3.0))])
        held_out, training = np.split(rng.permutation(len(X)), [min(len(X) // 8, 3000)])
        held_out = held_out if len(held_out) else training
        steps = int(np.clip(EPOCHS * len(masks) * len(training) // BATCH, *STEP_RANGE))
        means, squares = ([np.zeros_like(layer) for layer in network.layers] for _ in range(2))
        best, least = network, np.inf
        for step in range(1, steps + 1):
            rows = training[rng.integers(len(training), size=BATCH)]
            inputs = X[rows] * masks[np.arange(BATCH) % len(masks)]
            rate = LEARNING_RATE * min(step / 50, 1) * (1 - step / (steps + 1))
            gradients = network._gradients(inputs, labels[rows], weight[rows])
            for layer, gradient, mean, square in zip(network.layers, gradients, means, squares, strict=True):
                mean += 0.1 * (gradient - mean)
                square += 0.01 * (gradient * gradient - square)
                layer -= rate * (mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-8))
                if layer.ndim == 2:
                    layer *= 1 - rate * DECAY
            if step % (steps // CHECKS) == 0:
                chosen = np.arange(len(held_out)), labels[held_out]
                seen = [network.chances(X[held_out] * mask)[chosen] for mask in masks]
                if (loss := -(np.log(seen) @ weight[held_out]).sum()) < least:
                    best, least = cls([layer.copy() for layer in network.layers]), loss
        return cls([layer.astype(float) for layer in best.layers])

    @property
    def slips(self) -> float:
        return float(expit(np.clip(self.layers[-1][0], -8, 8)))

    def _activations(self, X: Array) -> list[Array]:
        found = [X]
        for weights, bias in zip(self.layers[:-1:2], self.layers[1::2], strict=True):
            found.append(found[-1] @ weights + bias)
            if len(found) < 4:
                np.maximum(found[-1], 0, out=found[-1])
        return found

    def intents(self, X: Array) -> Array:
        """(rows, classes)."""
        return np.vstack([softmax(self._activations(X[part])[-1]) for part in chunks(len(X))])

    def chances(self, X: Array) -> Array:
        intents = self.intents(X)
        return self.slips / intents.shape[1] + (1 - self.slips) * intents

    def _gradients(self, X: Array, labels: Array, weight: Array) -> list[Array]:
        *hidden, logits = self._activations(X)
        intents, each, slips = softmax(logits), np.arange(len(X)), self.slips
        meant = (1 - slips) * intents[each, labels]
        meant /= meant + slips / logits.shape[1]  # The chance that this choice was no slip.
        intents[each, labels] -= 1
        error = intents * (meant * weight / len(X)).astype(np.float32)[:, None]
        gradients = [np.array([np.mean(weight * (slips - 1 + meant))], dtype=np.float32)]
        for depth in reversed(range(len(hidden))):
            gradients = [hidden[depth].T @ error, error.sum(axis=0), *gradients]
            if depth:
                error = error @ self.layers[2 * depth].T * (hidden[depth] > 0)
        return gradients
