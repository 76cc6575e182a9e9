"""What the laws may read of an episode's earlier steps. It runs on NumPy's arrays and on JAX's.

A column's *own part* is what the state and U leave unexplained. The laws read own parts, and not the columns, so that
an arrow from the past is of no use unless there is more to it than U.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from agents.core.saving import saveable
from agents.models.world.networks import single
from confounded_envs.support import Array

#: What a step leaves of each sum over the past: the last value, a fading sum, and the total.
DECAYS = single([0, 0.7, 1])


class Arrow(IntEnum):
    """Those that the exclusions allow, and many logs do not need. One to the state also reaches the ending and U."""

    W_TO_REWARD = 0
    W_TO_STATE = 1
    EARLIER_W_TO_OUTCOME = 2
    EARLIER_W_TO_W = 3
    EARLIER_REWARDS_TO_REWARD = 4
    EARLIER_ACTIONS_TO_REWARD = 5
    EARLIER_Z_TO_Z = 6
    EARLIER_ADVICE_TO_ADVICE = 7
    EARLIER_Z_AND_U_TO_ADVICE = 8
    STATE_AND_ACTION_TO_U = 9
    EARLIER_ACTIONS_TO_STATE = 10


EXPERTS_SIDE = Arrow.EARLIER_Z_TO_Z, Arrow.EARLIER_ADVICE_TO_ADVICE, Arrow.EARLIER_Z_AND_U_TO_ADVICE


class Columns(NamedTuple):
    """A step's own parts of W, Z and the advice, its U, and a column of ones that counts the steps."""

    w: Array
    z: Array
    advice: Array
    u: Array
    ones: Array


def added(sums: Array, values: Array) -> Array:
    """``sums`` is (rows, decays, columns), and ``values`` is (rows, columns)."""
    return DECAYS[:, None] * sums + values[:, None]


def means(sums: Array, ones: Array) -> Array:
    """The last value and the two means, side by side. ``ones`` has the same sums of 1. Early means shrink to 0."""
    return _flat(sums / (ones + DECAYS[:, None]).clip(1))


def _flat(x: Array) -> Array:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


@saveable
@dataclass(frozen=True)
class Echo:
    """How each column's earlier own parts bear on its next. A lasting offset shows in their mean.

    Attributes:
        weights: (decays, columns).
        log_prior_steps: the logarithm of the steps after which the mean counts by half.
        narrowing: how the column's spread changes as the steps add up.
    """

    weights: Array
    log_prior_steps: Array
    narrowing: Array

    @classmethod
    def blank(cls, columns: int) -> Echo:
        return cls(single(np.zeros((len(DECAYS), columns))), *single(np.zeros((2, columns))))

    def _steps(self, ones: Array) -> Array:
        return ones[:, -1] + ones.__array_namespace__().exp(self.log_prior_steps)

    def shift(self, sums: Array, ones: Array) -> Array:
        last, fading, total = (weight * sums[:, place] for place, weight in enumerate(self.weights))
        return last + (1 - DECAYS[1]) * fading + 2 * total / self._steps(ones)

    def spread_shift(self, ones: Array) -> Array:
        return self.narrowing * ones[:, -1] / self._steps(ones)


@saveable
@dataclass(frozen=True)
class Delays:
    """A linear filter of the earlier actions. It has no registers where the log shows no delayed effect.

    Attributes:
        passing: (registers, registers), what a step leaves of each in each.
        entering: what each gets of the step's action.
        read: (read, registers), those that the laws read.
        centre: the logged means of what they read.
    """

    passing: Array
    entering: Array
    read: Array
    centre: Array

    @property
    def longest(self) -> int:
        """In steps. The first two registers are sums, and each later one holds one action."""
        return max(len(self.entering) - 2, 0)

    def after(self, registers: Array, action: Array) -> Array:
        """``registers`` is (rows, registers, actions), and ``action`` is (rows, actions) indicators."""
        return self.passing @ registers + self.entering[:, None] * action[:, None]

    def __call__(self, registers: Array) -> Array:
        return _flat(self.read @ registers) - self.centre
