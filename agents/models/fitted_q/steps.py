"""All the steps of a log as one table, for methods that pool them. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.core.inputs import Rows
from agents.regression.row_weights import draw_weights, staying_weights
from agents.regression.sample import Sample, sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array

MAX_POOLED_ROWS = 100_000
MAX_POOLED_CELLS = 4_000_000
LAST_STEPS = 3  # The value changes fastest there.


def with_clock(observation: Array, t: Array | int, horizon: int) -> Array:
    """The observation and the steps left, of which the last few get a column of their own.

    Past the horizon, the log's end was evidently not the task's, so the end is taken to be far away.
    """
    left = np.broadcast_to(np.where(t < horizon, horizon - 1 - t, horizon - 1), len(observation))
    clock = [left, np.minimum(left, LAST_STEPS)] if horizon > LAST_STEPS + 1 else [left]
    return np.column_stack([observation, *clock])


def most_rows(data: Dataset) -> int:
    return min(MAX_POOLED_ROWS, MAX_POOLED_CELLS // (data.observation.shape[1] + data.n_actions))


def bounded(data: Dataset, rng: np.random.Generator) -> Dataset:
    """The log or, of a very long one, as many episodes as fit in bounded memory."""
    most = most_rows(data)
    if len(data.action) <= most:
        return data
    return data.select(np.sort(rng.choice(len(data), max(len(data) * most // len(data.action), 2), replace=False)))


@dataclass(frozen=True)
class Steps:
    """The state in ``rows`` holds the clock. Each episode's rows are together and in order.

    ``cut`` marks the last row of each truncated episode, after which something unknown followed. ``drawn``
    and ``staying`` are the row weights of ``row_weights.py``.
    """

    rows: Rows
    w: Array
    reward: Array
    t: Array
    cut: Array
    drawn: Array
    staying: Array
    sample: Sample
    n_actions: int
    horizon: int
    discount: float = 1.0
    #: How many columns before the clock only the pooled q should read.
    spare_columns: int = 0

    @classmethod
    def of(cls, data: Dataset, z: Array, horizon: int | None = None) -> Steps:
        horizon = horizon or data.horizon
        rows = Rows(with_clock(data.observation, data.t, horizon), z, data.recommendation, data.action)
        sample = Sample(sample_of(data, np.arange(len(z))).weight)
        cut = ~data.shows_next & (data.t + 1 < data.horizon)
        drawn = draw_weights(data)
        staying = staying_weights(data)
        return cls(rows, data.w, data.reward, data.t, cut, drawn, staying, sample, data.n_actions, horizon)

    def __getitem__(self, index: Array) -> Steps:
        """``index`` must keep episodes whole, for anything that follows them in time."""
        arrays = {name: getattr(self, name)[index] for name in ("rows", "w", "reward", "t", "cut", "drawn", "staying")}
        return replace(self, **arrays, sample=Sample(self.sample.weight[index]))

    @property
    def columns(self) -> int:
        """How many of the state's first columns are neither spare nor the clock."""
        return self.rows.state.shape[1] - self.spare_columns - with_clock(np.empty((1, 0)), 0, self.horizon).shape[1]

    @property
    def shows_next(self) -> Array:
        return ~self.cut & (self.t + 1 < self.horizon)

    @cached_property
    def _later_steps(self) -> list[Array]:
        """The rows of steps 1, 2 and so on."""
        return np.split(np.argsort(self.t, kind="stable"), np.cumsum(np.bincount(self.t))[:-1])[1:]

    def following(self, values: Array) -> Array:
        """Each row's next value, discounted, along the last axis, and 0 where the episode ends."""
        return np.roll(values, -1, axis=-1) * (self.discount * (np.roll(self.t, -1) > 0))

    def summed_ahead(self, values: Array, carry: Array) -> Array:
        """Each row's value, plus the next row's sum times that row's ``carry``. Rows are on the last axis."""
        sums = values.copy()
        for rows in reversed(self._later_steps):
            sums[..., rows - 1] += self.discount * carry[rows] * sums[..., rows]
        return sums

    def targets(self, q: Array, chances: Array, carry: Array) -> Array:
        """What each logged action goes on to earn under a policy, given (rows, actions) values and probabilities.

        ``carry`` is how far each row's logged future is trusted over the fitted one. After a cut, only q is.
        """
        each = np.arange(len(q))
        taken = self.rows.action
        residuals = self.reward + self.following((q * chances).sum(axis=1)) - q[each, taken]
        return q[each, taken] + self.summed_ahead(residuals * ~self.cut, carry)
