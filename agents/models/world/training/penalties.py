"""What keeps the laws simple where the log does not call for more.

Each output of each law has its own penalties, since a sharp output would otherwise let a noisy one overfit.
See "The world model" in docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from agents.models.world.networks import Network, Tensor
from agents.models.world.training.gradients import Layout
from confounded_envs.support import Array

#: The reading is no part of the model.
FREE = ("reading",)
#: Over the root of the number of rows. For a slope, 1 switches off what is within about a standard error of 0.
SPARSITY = {"line": 0.05, "slopes": 0.4, "out": 0.2}
#: U's drift is seen only through noisy readings, so its gradients are that much smaller for the same evidence.
LIGHTER = {"drift": 0.3}
HIDDEN = 1.2  # Over the number of rows.
CLEAR = 0.1  # A weight much larger than this is hardly shrunk further.


class Strengths(NamedTuple):
    """One for each weight, and one for the hidden layers."""

    sparsity: Tensor
    hidden: Tensor


def penalty(weights: Tensor, nets: dict[str, Network], strengths: Strengths) -> Tensor:
    """A logarithmic lasso on the outputs' weights, a ridge on the hidden layers, and a lasso on their whole inputs."""
    sizes = CLEAR * jnp.log1p(jnp.sqrt(weights**2 + 1e-5) / CLEAR)
    hidden: Tensor = 0.0
    for net in (net for name, net in nets.items() if name not in FREE and "out" in net):
        hidden += 3 * jnp.sqrt((net["hidden 0"] ** 2).sum(axis=1) + 1e-4).sum()
        hidden += sum((layer**2).sum() for part, layer in net.items() if part.startswith("hidden"))
    return sizes @ strengths.sparsity + strengths.hidden * hidden


class Penalties:
    """A group is the weights of one kind that lead to one output. Group 0 holds those that are free."""

    def __init__(self, layout: Layout) -> None:
        outputs = {name: shape[1] for name, part, shape in layout.parts if part == "line"}
        group = []
        base = []
        self.groups = 1
        for name, part, shape in layout.parts:
            size = int(np.prod(shape))
            is_sparse = size and name not in FREE and part in SPARSITY
            group.append(self.groups + np.arange(size) % outputs[name] if is_sparse else np.zeros(size, dtype=int))
            base.append(np.full(size, SPARSITY[part] * LIGHTER.get(name, 1) if is_sparse else 0))
            self.groups += outputs[name] if is_sparse else 0
        self.group = np.concatenate(group)
        self.base = np.concatenate(base)

    def strengths(self, scales: Array, rows: float) -> Strengths:
        return Strengths((self.base * scales[self.group] / rows**0.5).astype(np.float32), np.float32(HIDDEN / rows))

    def by_group(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.groups)
