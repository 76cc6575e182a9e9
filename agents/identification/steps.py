"""All the steps of a log as one table, for methods that pool them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.core.inputs import Rows
from agents.regression.sample import Sample, sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array

MAX_POOLED_ROWS = 250_000
MAX_POOLED_CELLS = 4_000_000
LAST_STEPS = 3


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
    """The state in ``rows`` holds the clock. Each episode's rows are together and in order."""

    rows: Rows
    w: Array
    reward: Array
    t: Array
    sample: Sample
    n_actions: int

    @classmethod
    def of(cls, data: Dataset, z: Array) -> Steps:
        rows = Rows(with_clock(data.observation, data.t, data.horizon), z, data.recommendation, data.action)
        sample = Sample(sample_of(data, np.arange(len(z))).weight)
        return cls(rows, data.w, data.reward, data.t, sample, data.n_actions)

    def __getitem__(self, index: Array) -> Steps:
        """``index`` must keep episodes whole, for anything that follows them in time."""
        sample = Sample(self.sample.weight[index])
        return Steps(self.rows[index], self.w[index], self.reward[index], self.t[index], sample, self.n_actions)

    @cached_property
    def _later_steps(self) -> list[Array]:
        """The rows of steps 1, 2 and so on."""
        return np.split(np.argsort(self.t, kind="stable"), np.cumsum(np.bincount(self.t))[:-1])[1:]

    def following(self, values: Array) -> Array:
        """Each row's next value, along the last axis, and 0 where the episode ends."""
        return np.roll(values, -1, axis=-1) * (np.roll(self.t, -1) > 0)

    def summed_ahead(self, values: Array, carry: Array) -> Array:
        """Each row's value, plus the next row's sum times that row's ``carry``. Rows are on the last axis."""
        sums = values.copy()
        for rows in reversed(self._later_steps):
            sums[..., rows - 1] += carry[rows] * sums[..., rows]
        return sums

    def targets(self, q: Array, chances: Array, carry: Array) -> Array:
        """What each logged action goes on to earn under a policy, given (rows, actions) values and probabilities.

        ``carry`` is how far each row's logged future is trusted over the fitted one.
        """
        each, taken = np.arange(len(q)), self.rows.action
        surprises = self.reward + self.following((q * chances).sum(axis=1)) - q[each, taken]
        return q[each, taken] + self.summed_ahead(surprises, carry)
