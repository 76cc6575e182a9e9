"""Trains the network of ``slips.py`` by AdamW, and keeps the weights that do best on held-out rows. It imports JAX."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from agents.models.fitted_q.slips import MAX_SLIP_LOGIT, SlipNetwork, intent_logits
from agents.models.world.training.gradients import QUICK_COMPILE
from confounded_envs.support import Array

WIDTH = 48  # Of two hidden layers. Held-out rows stop the training, so it bounds only what can be fitted.
BATCH = 256
EPOCHS = 12
UPDATES = (400, 4000)  # Enough for a small log to converge, and bounded time for a large one.
BLOCK = 20  # Updates in one call. Its shapes do not depend on the rows, so every refit shares one compiled program.
CHECKS = 20
MAX_HELD_OUT = 3000
WARM_UP = 50
LEARNING_RATE = 8e-3
FIRST_SLIP_LOGIT = -3.0
OPTIMISER = optax.chain(
    optax.scale_by_adam(b2=0.99),
    optax.add_decayed_weights(0.03, mask=lambda layers: [layer.ndim == 2 for layer in layers]),
)


def _loss(layers: list[Any], X: Any, labels: Any, weight: Any) -> Any:
    intents = jax.nn.softmax(intent_logits(layers, X))
    slips = jax.nn.sigmoid(layers[-1][0].clip(-MAX_SLIP_LOGIT, MAX_SLIP_LOGIT))
    intended = (intents * jax.nn.one_hot(labels, intents.shape[1])).sum(axis=1)
    return -(weight * jnp.log(slips / intents.shape[1] + (1 - slips) * intended)).mean()


@partial(jax.jit, compiler_options=QUICK_COMPILE)
def _train_block(layers: list[Any], moments: Any, batches: tuple[Any, ...], rates: Any) -> Any:
    def update(carried: tuple[Any, Any], step: tuple[Any, Any]) -> tuple[tuple[Any, Any], None]:
        layers, moments = carried
        batch, rate = step
        changes, moments = OPTIMISER.update(jax.grad(_loss)(layers, *batch), moments, layers)
        return ([layer - rate * change for layer, change in zip(layers, changes, strict=True)], moments), None

    return jax.lax.scan(update, (layers, moments), (batches, rates))[0]


def _first_layers(inputs: int, classes: int, rng: np.random.Generator) -> list[Array]:
    layers = []
    for before, after in itertools.pairwise([inputs, WIDTH, WIDTH, classes]):
        layers += [rng.standard_normal((before, after)) / np.sqrt(before), np.zeros(after)]
    return [layer.astype(np.float32) for layer in (*layers, np.full(1, FIRST_SLIP_LOGIT))]


def _rates(rows: int) -> Array:
    """(checks, blocks, updates): a short rise, and then a straight fall to 0."""
    blocks = round(np.clip(EPOCHS * rows / BATCH, *UPDATES) / (CHECKS * BLOCK))
    steps = np.arange(1, CHECKS * blocks * BLOCK + 1)
    rates = LEARNING_RATE * np.minimum(steps / WARM_UP, 1) * (1 - steps / (len(steps) + 1))
    return rates.astype(np.float32).reshape(CHECKS, blocks, BLOCK)


def trained(
    X: Array, masks: Array, labels: Array, classes: int, weight: Array, rng: np.random.Generator
) -> SlipNetwork:
    X, masks, weight = (each.astype(np.float32) for each in (X, masks, weight))
    layers = _first_layers(X.shape[1], classes, rng)
    moments = jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), jax.eval_shape(OPTIMISER.init, layers))
    held_out, training = np.split(rng.permutation(len(X)), [min(len(X) // 8, MAX_HELD_OUT)])
    held_out = held_out if len(held_out) else training
    batch_masks = masks[np.arange(BATCH) % len(masks)]

    def held_out_loss(network: SlipNetwork) -> float:
        chosen = np.arange(len(held_out)), labels[held_out]
        chances = [network.chances(X[held_out] * mask)[chosen] for mask in masks]
        return -(np.log(chances) @ weight[held_out]).sum()

    checked = []
    for blocks in _rates(len(masks) * len(training)):
        for rates in blocks:
            rows = training[rng.integers(len(training), size=(BLOCK, BATCH))]
            layers, moments = _train_block(layers, moments, (X[rows] * batch_masks, labels[rows], weight[rows]), rates)
        checked.append(SlipNetwork(jax.device_get(layers)))
    return SlipNetwork([layer.astype(float) for layer in min(checked, key=held_out_loss).layers])
