"""A log as the world model reads it: each role's standardised numbers, and then an indicator for each level.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.core.saving import saveable
from agents.encoding.encoding import Encoding
from agents.encoding.variables import find_variables
from agents.models.world.networks import Tensor
from agents.regression.cells import is_discrete
from confounded_envs.support import Array, one_hot

FEW_VALUES = 8
REACH = 8.0  # Standard deviations, past which a network has nothing to go on.


@saveable
@dataclass(frozen=True)
class Coder:
    """Of one role: the state, Z or W. ``example`` has a value for each column that never varies."""

    encoding: Encoding
    centre: Array
    scale: Array
    example: Array
    low: Array
    high: Array
    is_whole: Array

    @classmethod
    def fit(cls, X: Array, encoding: Encoding) -> Coder:
        numbers = _numbers(encoding, X)
        scale = np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 1)
        is_whole = (X.round() == X).all(axis=0)
        return cls(encoding, numbers.mean(axis=0), scale, np.median(X, axis=0), X.min(axis=0), X.max(axis=0), is_whole)

    @classmethod
    def of_proxy(cls, X: Array) -> Coder:
        """A column with few values is a category, as no normal law could stand for it."""
        coded = [is_discrete(column[:, None], FEW_VALUES) for column in X.T]
        return cls.fit(X, Encoding(X.shape[1], find_variables(X, coded)))

    @property
    def groups(self) -> Array:
        """(levels, categories): whose each level is."""
        levels = [each.levels for each in self.encoding.categories]
        return one_hot(np.repeat(np.arange(len(levels)), levels), len(levels)).astype(np.float32)

    @property
    def size(self) -> int:
        return len(self.centre) + len(self.groups)

    def __call__(self, X: Array) -> Array:
        numbers = ((_numbers(self.encoding, X) - self.centre) / self.scale).clip(-REACH, REACH)
        levels = [one_hot(each.read(X), each.levels) for each in self.encoding.categories]
        return np.hstack([numbers, *levels]).astype(np.float32)

    def written(self, coded: Array, others: Array) -> Array:
        """In the log's own columns and ranges. Those that the encoding leaves out are copied from ``others``."""
        X = others.copy()
        place = len(self.centre)
        numbers = coded[:, :place] * self.scale + self.centre
        for number, values in zip(self.encoding.numbers, numbers.T, strict=True):
            X[:, number.columns] = number.written(values)
        for category in self.encoding.categories:
            X[:, category.columns] = category.written(coded[:, place : place + category.levels].argmax(axis=1))
            place += category.levels
        return np.where(self.is_whole, X.round(), X).clip(self.low, self.high)


def _numbers(encoding: Encoding, X: Array) -> Array:
    return np.column_stack([np.empty((len(X), 0)), *(each.read(X) for each in encoding.numbers)])


class Logged(NamedTuple):
    """Steps, one a row. The flags are 0 or 1, and have no axis of columns.

    Attributes:
        move: the next state, with its numbers less their trend and on the scale of a step. It is 0 after a last row.
        reading: W's shared directions, from which a search for U starts.
        allowed: it has no columns if all actions always are.
        last: whether the episode ends here, at the horizon or because the task ``ended``. A row that was cut is neither
            last, nor one that ``goes_on``.
    """

    state: Tensor
    z: Tensor
    w: Tensor
    advice: Tensor
    action: Tensor
    allowed: Tensor
    move: Tensor
    reading: Tensor
    clock: Tensor
    reward: Tensor
    advised: Tensor
    first: Tensor
    goes_on: Tensor
    ended: Tensor
    last: Tensor
    weight: Tensor


def clock_of(t: Tensor, horizon: Tensor) -> Tensor:
    """(rows, 2): how far the episode has come, and how near its end is."""
    return t.__array_namespace__().stack([2 * t / horizon - 1, 2 / (horizon - t).clip(1)], axis=-1)
