"""A log as the world model reads it: each role's standardised numbers, and then an indicator for each level."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from agents.core.saving import saveable
from agents.encoding.encoding import Encoding
from agents.encoding.variables import Category, Number, Variable, find_variables
from agents.models.world.population import bounds_of, knots_of
from agents.regression.cells import is_discrete
from confounded_envs.support import Array, one_hot

FEW_VALUES = 8
SKEWED_PROXY = 0.75
REACH = 8.0  # Standard deviations, past which a network has nothing to go on.


@saveable
@dataclass(frozen=True)
class Coder:
    """Of one role: the state, Z or W.

    Attributes:
        centre, scale: of each number.
        low, high: for each column, the bounds of a number, the value of a constant, and otherwise 0.
        is_whole: whether each column holds only whole numbers.
    """

    encoding: Encoding
    centre: Array
    scale: Array
    low: Array
    high: Array
    is_whole: Array

    @classmethod
    def fit(cls, X: Array, encoding: Encoding, person: Array) -> Coder:
        encoding = replace(encoding, variables=[_impersonal(each, X, person) for each in encoding.variables])
        numbers = _numbers(encoding, X)
        scale = np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 1)
        is_bounded = np.ptp(X, axis=0) == 0
        is_bounded[[each.column for each in encoding.numbers]] = True
        low, high = np.zeros((2, X.shape[1]))
        low[is_bounded], high[is_bounded] = bounds_of(X[:, is_bounded], person)
        return cls(encoding, numbers.mean(axis=0), scale, low, high, is_whole=(X.round() == X).all(axis=0))

    @classmethod
    def of_proxy(cls, X: Array, person: Array) -> Coder:
        """A column with few values is a category, as no normal law could stand for it."""
        coded = [is_discrete(column[:, None], FEW_VALUES) for column in X.T]
        return cls.fit(X, Encoding(X.shape[1], [_unskewed(each, X) for each in find_variables(X, coded)]), person)

    @property
    def groups(self) -> Array:
        """(levels, categories): whose each level is."""
        levels = [each.levels for each in self.encoding.categories]
        return one_hot(np.repeat(np.arange(len(levels)), levels), len(levels)).astype(np.float32)

    @property
    def size(self) -> int:
        return len(self.centre) + len(self.groups)

    @property
    def coded_bounds(self) -> Array:
        """(2, numbers)."""
        return self(np.array([self.low, self.high]))[:, : len(self.centre)]

    def __call__(self, X: Array) -> Array:
        numbers = ((_numbers(self.encoding, X) - self.centre) / self.scale).clip(-REACH, REACH)
        levels = [one_hot(each.read(X), each.levels) for each in self.encoding.categories]
        return np.hstack([numbers, *levels]).astype(np.float32)

    def constants(self, count: int) -> Array:
        """Rows in the log's own columns, of which only the constant ones are filled in."""
        return np.tile(self.low, (count, 1))

    def written(self, coded: Array, others: Array | None = None) -> Array:
        """In the log's own columns and ranges. Those that the encoding leaves out are copied from ``others``."""
        X = self.constants(len(coded)) if others is None else others.copy()
        place = len(self.centre)
        numbers = coded[:, :place] * self.scale + self.centre
        for number, values in zip(self.encoding.numbers, numbers.T, strict=True):
            X[:, number.columns] = number.written(values).clip(self.low[number.column], self.high[number.column])
        for category in self.encoding.categories:
            X[:, category.columns] = category.written(coded[:, place : place + category.levels].argmax(axis=1))
            place += category.levels
        return np.where(self.is_whole, X.round(), X)


def _unskewed(variable: Variable, X: Array) -> Variable:
    """A proxy's scale has no meaning, so counts and mildly skewed numbers are read as normal scores too."""
    if isinstance(variable, Number) and abs(stats.skew(X[:, variable.column])) > SKEWED_PROXY:
        return Number.scored(X, variable.column)
    return variable


def _impersonal(variable: Variable, X: Array, person: Array) -> Variable:
    """A skewed number's knots are logged values. This reads nearly the same, by knots that are not."""
    if isinstance(variable, Category) or variable.knots is None or variable.scores is None:
        return variable
    knots = knots_of(X[:, variable.column], person)
    return Number(variable.column, knots, np.interp(knots, variable.knots, variable.scores))


def _numbers(encoding: Encoding, X: Array) -> Array:
    return np.column_stack([np.empty((len(X), 0)), *(each.read(X) for each in encoding.numbers)])


class Logged(NamedTuple):
    """Steps, one a row. The flags are 0 or 1, and have no axis of columns.

    Attributes:
        move: the next state, with its numbers less their trend and on the scale of a step. It is 0 after a last row.
        reading: W's shared directions, from which a search for U starts.
        acted: what the laws read of the earlier actions.
        below, above: for each coarse number, how far its move could lie from the logged one and end the same.
        allowed: it has no columns if all actions always are.
        last: whether the episode ends here, at the horizon or because the task ``ended``. A row that was cut is neither
            last, nor one that ``goes_on``.
    """

    state: Array
    z: Array
    w: Array
    advice: Array
    action: Array
    allowed: Array
    move: Array
    below: Array
    above: Array
    acted: Array
    reading: Array
    clock: Array
    reward: Array
    advised: Array
    first: Array
    goes_on: Array
    ended: Array
    last: Array
    weight: Array


def clock_of(t: Array, horizon: Array | int) -> Array:
    """(rows, 2): how far the episode has come, and how near its end is."""
    return t.__array_namespace__().stack([2 * t / horizon - 1, 2 / (horizon - t).clip(1)], axis=-1)
