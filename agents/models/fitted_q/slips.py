"""A small network for the choices of an expert who slips.

The expert intends an action, with chances from the network, and with some probability picks uniformly instead. Fitting
that probability lets the network be sure of the intent where a plain softmax would have to stay vague. A network suits
long logs: their rows are many, and an expert's rule is seldom a sum of a few terms.
See "One q for all steps" in docs/method.md.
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
UPDATES = (400, 4000)  # Enough for a small log to converge, and bounded time for a large one.
CHECKS = 20
MAX_HELD_OUT = 3000
WARM_UP = 50
LEARNING_RATE = 8e-3
MOMENT_DECAYS = (0.9, 0.99)
WEIGHT_DECAY = 0.03
FIRST_SLIP_LOGIT = -3.0
MAX_SLIP_LOGIT = 8.0
LEAST_LOGIT = -30.0  # Below the largest. Smaller chances lead to subnormal numbers, which are very slow.


@saveable
@dataclass(frozen=True)
class SlipNetwork:
    """``layers`` alternates weights and biases, and ends with the logit of the chance of a slip."""

    layers: list[Array]

    @classmethod
    def fit(cls, X: Array, masks: Array, labels: Array, classes: int, weight: Array, seed: int) -> SlipNetwork:
        """The weights that do best on held-out rows. Each row of ``masks`` is a set of inputs: the others are zero."""
        rng = np.random.default_rng(seed)
        X, masks, weight = (each.astype(np.float32) for each in (X, masks, weight))
        optimiser = _AdamW(_first_layers(X.shape[1], classes, rng))
        held_out, training = np.split(rng.permutation(len(X)), [min(len(X) // 8, MAX_HELD_OUT)])
        held_out = held_out if len(held_out) else training
        batch_masks = masks[np.arange(BATCH) % len(masks)]

        def held_out_loss(network: SlipNetwork) -> float:
            chosen = np.arange(len(held_out)), labels[held_out]
            chances = [network.chances(X[held_out] * mask)[chosen] for mask in masks]
            return -(np.log(chances) @ weight[held_out]).sum()

        checked = []
        for rates in _rates(len(masks) * len(training)):
            batches = training[rng.integers(len(training), size=(len(rates), BATCH))]
            for rows, rate in zip(batches, rates, strict=True):
                optimiser.update(optimiser.network.gradient(X[rows] * batch_masks, labels[rows], weight[rows]), rate)
            checked.append(cls([layer.copy() for layer in optimiser.network.layers]))
        return cls([layer.astype(float) for layer in min(checked, key=held_out_loss).layers])

    @property
    def slips(self) -> float:
        return float(expit(np.clip(self.layers[-1][0], -MAX_SLIP_LOGIT, MAX_SLIP_LOGIT)))

    def activations(self, X: Array) -> list[Array]:
        """What each layer reads, and then the logits of the intent."""
        *hidden, (last_weights, last_bias) = zip(self.layers[:-1:2], self.layers[1::2], strict=True)
        found = [X]
        for weights, bias in hidden:
            found.append(np.maximum(found[-1] @ weights + bias, 0))
        return [*found, found[-1] @ last_weights + last_bias]

    def intents(self, X: Array) -> Array:
        """(rows, classes)."""
        return np.vstack([softmax(self.activations(X[part])[-1]) for part in chunks(len(X))])

    def chances(self, X: Array) -> Array:
        intents = self.intents(X)
        return self.slips / intents.shape[1] + (1 - self.slips) * intents

    def gradient(self, X: Array, labels: Array, weight: Array) -> list[Array]:
        """Of the mean of -weight log(slips / classes + (1 - slips) intent[label]), for each layer."""
        *inputs, logits = self.activations(X)
        logits = np.ascontiguousarray(logits.T)  # NumPy is slow to sum along short rows.
        odds = np.exp(np.maximum(logits - logits.max(axis=0), LEAST_LOGIT))
        intents = odds / odds.sum(axis=0)
        chosen = labels, np.arange(len(X))
        intended = intents[chosen]
        slips = self.slips
        by_chance = -weight / len(X) / (slips / len(intents) + (1 - slips) * intended)
        is_free = abs(self.layers[-1]) < MAX_SLIP_LOGIT
        found = [is_free * (by_chance @ (1 / len(intents) - intended)) * slips * (1 - slips)]

        intents[chosen] -= 1
        by_output = (-(1 - slips) * by_chance * intended * intents).T
        ones = np.ones_like(weight)
        for depth in reversed(range(len(inputs))):
            found = [inputs[depth].T @ by_output, ones @ by_output, *found]
            if depth:
                by_output = (by_output @ self.layers[2 * depth].T) * (inputs[depth] > 0)
        return found


class _AdamW:
    """Loshchilov and Hutter's (2019), on one vector. The layers of ``network`` are views of it."""

    def __init__(self, layers: list[Array]) -> None:
        self.weights = np.concatenate(layers, axis=None, dtype=np.float32)
        pieces = np.split(self.weights, np.cumsum([layer.size for layer in layers[:-1]]))
        self.network = SlipNetwork([piece.reshape(layer.shape) for piece, layer in zip(pieces, layers, strict=True)])
        self.decay = np.concatenate([np.full(layer.size, WEIGHT_DECAY * (layer.ndim == 2)) for layer in layers])
        self.mean, self.square = np.zeros((2, len(self.weights)))
        self.updates = 0

    def update(self, gradients: list[Array], rate: float) -> None:
        slope = np.concatenate(gradients, axis=None, dtype=float)
        first, second = MOMENT_DECAYS
        self.updates += 1
        self.mean += (1 - first) * (slope - self.mean)
        self.square += (1 - second) * (slope**2 - self.square)
        mean = self.mean * (1 / (1 - first**self.updates))
        square = self.square * (1 / (1 - second**self.updates))
        self.weights -= rate * (mean / (np.sqrt(square) + 1e-8) + self.decay * self.weights)


def _first_layers(inputs: int, classes: int, rng: np.random.Generator) -> list[Array]:
    layers = []
    for before, after in itertools.pairwise([inputs, WIDTH, WIDTH, classes]):
        layers += [rng.standard_normal((before, after)) / np.sqrt(before), np.zeros(after)]
    return [*layers, np.full(1, FIRST_SLIP_LOGIT)]


def _rates(rows: int) -> Array:
    """(checks, updates): a short rise, and then a straight fall to 0."""
    updates = UPDATES[0] * round(np.clip(EPOCHS * rows / BATCH, *UPDATES) / UPDATES[0])
    steps = np.arange(1, updates + 1)
    rates = LEARNING_RATE * np.minimum(steps / WARM_UP, 1) * (1 - steps / (updates + 1))
    return rates.reshape(CHECKS, -1)
