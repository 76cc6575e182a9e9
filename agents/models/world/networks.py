"""Small networks. The same code runs on NumPy's arrays and on JAX's."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from agents.core.saving import saveable
from confounded_envs.support import Array


def single(values: ArrayLike) -> Array:
    """In the precision that the networks use."""
    return np.asarray(values, dtype=np.float32)


def joined(*parts: Array) -> Array:
    return parts[0].__array_namespace__().concatenate(parts, axis=-1)


def sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * x.__array_namespace__().tanh(x / 2)


def softplus(x: Array) -> Array:
    """A smooth positive part that needs no exponential."""
    return (x + (x * x + 1) ** 0.5) / 2


@saveable
@dataclass(frozen=True)
class Network:
    """A line, plus a line for each action, plus hidden layers that also read the action.

    Attributes:
        line: (inputs + actions, outputs).
        slopes: (inputs, actions * outputs), if it reads an action.
        hidden: each hidden layer's weights and bias.
        out: from the last hidden layer to the outputs, if there is one.
    """

    line: Array
    bias: Array
    slopes: Array | None
    hidden: list[tuple[Array, Array]]
    out: Array | None

    @classmethod
    def blank(cls, rng: np.random.Generator, inputs: int, outputs: int, widths: list[int], actions: int = 0) -> Network:
        """Its outputs start near zero."""
        hidden = []
        for before, after in pairwise([inputs + actions, *widths]):
            weights = rng.standard_normal((before, after)) / np.sqrt(max(before, 1))
            hidden.append((single(weights), single(0.5 * rng.standard_normal(after))))
        return cls(
            line=single(np.zeros((inputs + actions, outputs))),
            bias=single(np.zeros(outputs)),
            slopes=single(np.zeros((inputs, actions * outputs))) if actions else None,
            hidden=hidden,
            out=single(0.1 * rng.standard_normal((widths[-1], outputs)) / np.sqrt(widths[-1])) if widths else None,
        )

    def __call__(self, x: Array, action: Array | None = None) -> Array:
        """``x`` is (rows, inputs), and ``action`` is (rows, actions) indicators."""
        units = x if action is None else joined(x, action)
        total = units @ self.line + self.bias
        if action is not None and self.slopes is not None:
            each = (x @ self.slopes).reshape(len(x), action.shape[1], len(self.bias))
            total = total + (each * action[..., None]).sum(axis=1)
        for weights, bias in self.hidden:
            units = units @ weights + bias
            units = units * sigmoid(units)
        return total if self.out is None else total + units @ self.out
