"""The policies that estimators value: softmax rules whose scores are linear in what they read.

A stored problem holds only their weights, so a change to this file changes the suite.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs import History
from confounded_envs.support import Array, one_hot, softmax

#: Each kind reads what the one before it does, and more.
KINDS = ("without advice", "with advice", "with memory")
FADE = 0.8


def faded(steps: Array) -> Array:
    """From (episodes, steps, columns), a sum in which each step counts ``FADE`` times as much as the next."""
    ages = np.arange(steps.shape[1])[::-1]
    return np.einsum("t,ntc->nc", (1 - FADE) * FADE**ages, steps)


@dataclass(frozen=True, eq=False)
class FrozenPolicy:
    """Takes each action with the chance ``softmax(inputs @ weights)``.

    Attributes:
        kind: one of ``KINDS``.
        weights: (inputs, actions).
        states: how many values a discrete observation has, and 0 for any other.
    """

    kind: str
    weights: Array
    states: int = 0

    def inputs(self, history: History) -> Array:
        """A constant, the observation and Z; then the advice; then a fading memory of earlier Z and advice."""
        actions = self.weights.shape[1]
        observation = one_hot(history.observation[:, 0], self.states) if self.states else history.observation
        parts = [np.ones((len(history), 1)), observation, history.z]
        if self.kind != "without advice":
            parts.append(one_hot(history.recommendation, actions))
        if self.kind == "with memory":
            parts.append(faded(history.zs[:, :-1]))
            parts.append(faded(one_hot(history.recommendations[:, :-1], actions)))
        return np.hstack(parts)

    def act(self, history: History) -> Array:
        """(episodes, actions): the chance of each action."""
        return softmax(self.inputs(history) @ self.weights)
