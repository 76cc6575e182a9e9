"""What an episode's observations so far say of whatever lasts behind them.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.regression.cells import cell_sums
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array

MAX_COLUMNS = 20
PRIOR_STEPS = 2  # The mean starts as if so many usual steps had been seen.


@saveable
@dataclass(frozen=True)
class Recall:
    """A running mean of the observation, less what is ``usual`` after the last action. The first step's comes last."""

    usual: Array

    @classmethod
    def fit(cls, data: Dataset) -> Recall:
        before = _actions_before(data)
        state = data.observation[:, :MAX_COLUMNS]
        rows = np.bincount(before, minlength=data.n_actions + 1)
        return cls((cell_sums(before, state, len(rows)) + state.mean(axis=0)) / (rows[:, None] + 1))

    def logged(self, data: Dataset) -> Array:
        surprises = data.observation[:, :MAX_COLUMNS] - self.usual[_actions_before(data)]
        totals = np.cumsum(surprises, axis=0)
        return (totals - (totals - surprises)[data.starts][data.episode]) / (data.t[:, None] + 1 + PRIOR_STEPS)

    def after(self, history: History) -> Array:
        return filtered(history, (self,), self._advance) / (history.t + 1 + PRIOR_STEPS)

    def _advance(self, total: Array | None, history: History) -> Array:
        seen = history.observations[..., :MAX_COLUMNS]
        total = seen[:, 0] - self.usual[-1] if total is None else total
        return total + (seen[:, 1:] - self.usual[history.actions]).sum(axis=1)


def _actions_before(data: Dataset) -> Array:
    return np.where(data.t > 0, np.roll(data.action, 1), data.n_actions)
