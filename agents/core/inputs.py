"""What a policy without memory reads, as rows of numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot


def dummies(actions: Array, n_actions: int) -> Array:
    """Indicators of all but action 0, side by side if there is a column of actions for each step."""
    return one_hot(actions, n_actions)[..., 1:].reshape(len(actions), actions[0].size * (n_actions - 1))


def current(data: Dataset, rows: Array) -> History:
    """These rows as if each were a first step: all that a policy without memory reads."""
    no_actions = np.empty((len(rows), 0), dtype=np.int64)
    return History(data.observation[rows, None], data.z[rows, None], data.recommendation[rows, None], no_actions)


@dataclass(frozen=True)
class Rows:
    """Decisions, each on its own. Where the action is still to be taken, ``action`` repeats the advice.

    In a log's rows, ``coded`` marks the columns of the state whose numbers name categories.
    """

    state: Array
    z: Array
    advice: Array
    action: Array
    coded: tuple[bool, ...] = ()

    @classmethod
    def of(cls, data: Dataset, index: Array | slice = slice(None)) -> Rows:
        arrays = data.observation, data.z, data.recommendation, data.action
        state, z, advice, action = (each[index] for each in arrays)
        return cls(state, z, advice, action, data.categorical)

    @classmethod
    def facing(cls, history: History) -> Rows:
        return cls(history.observation, history.z, history.recommendation, history.recommendation)

    @property
    def columns(self) -> Array:
        """The state and Z, side by side."""
        return np.hstack([self.state, self.z])

    def __len__(self) -> int:
        return len(self.advice)

    def __getitem__(self, index: Array | slice) -> Rows:
        return Rows(self.state[index], self.z[index], self.advice[index], self.action[index], self.coded)


def action_codes(actions: Array, n_actions: int) -> Array:
    """Centred indicators, (codes, rows). Two actions need only one, and with more, none is the reference."""
    codes = 2 * (one_hot(actions, n_actions).T - 1 / n_actions)
    return codes[1:] if n_actions == 2 else codes
