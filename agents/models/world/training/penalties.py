"""What keeps the laws simple where the log does not call for more.

Each output of each law has its own penalties, since a sharp output would otherwise let a noisy one overfit.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agents.models.world.coding import Logged
from agents.models.world.networks import Network, single
from agents.models.world.parameters import LawParams
from agents.models.world.training.gradients import raveled
from confounded_envs.support import Array

#: Over the root of the number of rows. For a slope, 1 switches off what is within about a standard error of 0.
LINE_SPARSITY = 0.05
SLOPES_SPARSITY = 0.4
OUT_SPARSITY = 0.2
#: U's drift is seen only through noisy readings, so its gradients are that much smaller for the same evidence.
DRIFT_SHARE = 0.3
LEAST_SHARE = 0.1
HIDDEN = 1.2  # Over the number of rows.
CLEAR = 0.1  # A weight much larger than this is hardly shrunk further.


class Strengths(NamedTuple):
    """One for each weight, and one for the hidden layers."""

    sparsity: Array
    hidden: Array


def _penalised(params: LawParams) -> list[Network]:
    """The reading is no part of the model."""
    return [each for each in vars(params).values() if isinstance(each, Network) and each is not params.reading]


def penalty(weights: Array, params: LawParams, strengths: Strengths) -> Array:
    """A logarithmic lasso on the outputs' weights, a ridge on the hidden layers, and a lasso on their whole inputs."""
    sizes = CLEAR * jnp.log1p(jnp.sqrt(weights**2 + 1e-5) / CLEAR)
    hidden = 0.0
    for network in _penalised(params):
        for depth, (layer, _) in enumerate(network.hidden):
            hidden += (layer**2).sum()
            if depth == 0:
                hidden += 3 * jnp.sqrt((layer**2).sum(axis=1) + 1e-4).sum()
    return sizes @ strengths.sparsity + strengths.hidden * hidden


class Penalties:
    """A group is the weights of one kind that lead to one output. Group 0 holds those that are free."""

    def __init__(self, params: LawParams, rows: Logged) -> None:
        labels = jax.tree.map(np.zeros_like, params)
        sparsities = [0.0]
        # A law that few rows inform has gradients that are smaller for the same evidence, by the root of their share.
        shares = {
            id(labels.drift): DRIFT_SHARE,
            id(labels.ending): max(2 * float(rows.ended.std()), LEAST_SHARE),
            id(labels.last_reward): max(float(rows.last.mean()) ** 0.5, LEAST_SHARE),
        }
        for network in _penalised(labels):
            share = shares.get(id(network), 1)
            outputs = len(network.bias)
            kinds = (network.line, LINE_SPARSITY), (network.slopes, SLOPES_SPARSITY), (network.out, OUT_SPARSITY)
            for weights, sparsity in kinds:
                if weights is not None and weights.size:
                    weights.flat[:] = len(sparsities) + np.arange(weights.size) % outputs
                    sparsities += [share * sparsity] * outputs
        self.groups = len(sparsities)
        self.group = np.asarray(raveled(labels), dtype=int)
        self.base = np.array(sparsities)[self.group]

    def strengths(self, scales: Array, rows: float) -> Strengths:
        return Strengths(single(self.base * scales[self.group] / rows**0.5), single(HIDDEN / rows))

    def by_group(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.groups)
