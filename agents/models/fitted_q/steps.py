"""All the steps of a log as one table, for methods that pool them. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.inputs import Rows
from agents.models.scorer import Timeline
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
class Steps(Timeline):
    """The state in ``rows`` holds the clock. ``drawn`` and ``staying`` are the row weights of ``row_weights.py``."""

    rows: Rows
    w: Array
    drawn: Array
    staying: Array
    sample: Sample
    n_actions: int
    horizon: int
    #: How many columns before the clock only the pooled q should read.
    spare_columns: int = 0

    @classmethod
    def of(cls, data: Dataset, z: Array, horizon: int | None = None) -> Steps:
        horizon = horizon or data.horizon
        rows = Rows(with_clock(data.observation, data.t, horizon), z, data.recommendation, data.action)
        sample = Sample(sample_of(data, np.arange(len(z))).weight)
        drawn = draw_weights(data)
        staying = staying_weights(data)
        return cls(rows, data.w, drawn, staying, sample, data.n_actions, horizon, **vars(Timeline.of_log(data)))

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

    def targets(self, q: Array, chances: Array, carry: Array) -> Array:
        """What each logged action goes on to earn under a policy, given (rows, actions) values and probabilities.

        ``carry`` is how far each row's logged future is trusted over the fitted one. After a cut, only q is.
        """
        logged = q[np.arange(len(q)), self.rows.action]
        return logged + self.residuals(logged, self.following((q * chances).sum(axis=1)), carry)
