"""The plan's network, which filters what a policy sees into each action's value. It acts with NumPy alone.

Each step gives some evidence and a gate for each cell of a memory, which moves that far towards the evidence. That is
the form of a Kalman filter's mean. The network is trained on simulated episodes with overrides in them, so it reads the
advice and the action taken as two things. See "The world model" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.models.world.networks import Network, Tensor, forward, joined, network, sigmoid

CELLS = 16
WIDTH = 48
GATES = (-2.8, 0.5)  # The logits that the gates start from: memories of 17 steps down to 1.6.


def blank_memory(rng: np.random.Generator, seen: int, state: int, actions: int, hidden: int) -> dict[str, Network]:
    """``seen`` is the width of what a step shows. The head also learns U's mean, which teaches the memory faster."""
    reader = network(rng, seen + state + actions, 2 * CELLS, [WIDTH])
    reader["out"] *= 5
    reader["bias"][:CELLS] = np.linspace(*GATES, CELLS)
    return {"reader": reader, "head": network(rng, seen + CELLS + 2, actions + hidden, [WIDTH, WIDTH])}


def evidence(nets: dict[str, Network], seen: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    """The gates and the evidence. ``before`` is the last state and action, and 0 at the first step."""
    out = forward(nets["reader"], joined(seen, before))
    return sigmoid(out[:, :CELLS]), 2 * out[:, CELLS:]


def remember(memory: Tensor, gates: Tensor, new: Tensor) -> Tensor:
    return memory + gates * (new - memory)


def readout(nets: dict[str, Network], seen: Tensor, memory: Tensor, clock: Tensor) -> Tensor:
    """Each action's value, up to a constant and a unit, and then U's mean."""
    return forward(nets["head"], joined(seen, memory, clock))
