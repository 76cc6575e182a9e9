"""Small networks as dictionaries of arrays. The same code runs on NumPy's arrays and on JAX's.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

#: A NumPy array or a JAX one.
Tensor: TypeAlias = Any
Network: TypeAlias = dict[str, Tensor]


def network(rng: np.random.Generator, inputs: int, outputs: int, widths: list[int], actions: int = 0) -> Network:
    """A line, plus a line for each action, plus hidden layers that also read the action. It starts near zero."""
    parts = {"line": np.zeros((inputs + actions, outputs)), "bias": np.zeros(outputs)}
    if actions:
        parts["slopes"] = np.zeros((inputs, actions * outputs))
    for depth, (before, after) in enumerate(pairwise([inputs + actions, *widths])):
        parts[f"hidden {depth}"] = rng.standard_normal((before, after)) / np.sqrt(max(before, 1))
        parts[f"bias {depth}"] = 0.5 * rng.standard_normal(after)
    if widths:
        parts["out"] = 0.1 * rng.standard_normal((widths[-1], outputs)) / np.sqrt(widths[-1])
    return {name: part.astype(np.float32) for name, part in parts.items()}


def joined(*parts: Tensor) -> Tensor:
    return parts[0].__array_namespace__().concatenate(parts, axis=-1)


def sigmoid(x: Tensor) -> Tensor:
    return 0.5 + 0.5 * x.__array_namespace__().tanh(x / 2)


def softplus(x: Tensor) -> Tensor:
    """A smooth positive part that needs no exponential."""
    return (x + (x * x + 1) ** 0.5) / 2


def forward(net: Network, x: Tensor, action: Tensor = None) -> Tensor:
    """``x`` is (rows, inputs), and ``action`` is (rows, actions) indicators."""
    hidden = x if action is None else joined(x, action)
    out = hidden @ net["line"] + net["bias"]
    if action is not None:
        each = (x @ net["slopes"]).reshape(len(x), action.shape[1], out.shape[1])
        out = out + (each * action[..., None]).sum(axis=1)
    depth = 0
    while f"hidden {depth}" in net:
        hidden = hidden @ net[f"hidden {depth}"] + net[f"bias {depth}"]
        hidden = hidden * sigmoid(hidden)
        depth += 1
    return out + hidden @ net["out"] if depth else out
