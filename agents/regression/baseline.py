"""A plain forecast of one step's reward. A pilot records it for each case, and it takes noise out of the reading."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows, dummies
from agents.core.saving import saveable
from agents.regression.cells import CROWD
from agents.regression.sample import subsample
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset
from confounded_envs.support import Array

MAX_COLUMNS = 100
RIDGE = 10.0  # Rows' worth.


@saveable
@dataclass(frozen=True)
class Baseline:
    """A ridge regression on the advice and some ``columns`` of the state and Z, in the reward's standard deviations."""

    columns: Array
    scaling: Scaling
    slopes: Array
    n_actions: int

    @classmethod
    def fit(cls, data: Dataset, use_z: bool) -> Baseline:
        index = subsample(data, np.random.default_rng(0))
        rows = Rows.of(data, index)
        reward = data.reward[index]
        X = rows.columns if use_z else rows.state
        y = (reward - reward.mean()) / (reward.std() or 1.0)
        links = np.abs(y @ X) / (X.std(axis=0) + 1e-300) * (np.ptp(X, axis=0) > 0)
        columns = np.argsort(-links, kind="stable")[:MAX_COLUMNS]
        # The slope of a column in which only a few rows stand out would be their rewards.
        differing = (X[:, columns] != np.median(X[:, columns], axis=0)).sum(axis=0)
        columns = columns[differing >= CROWD]
        blank = cls(columns, Scaling.fit(X[:, columns], KNEE), np.empty(0), data.n_actions)
        design = blank._design(rows)
        slopes = np.linalg.solve(design.T @ design + RIDGE * np.eye(design.shape[1]), design.T @ y)
        return cls(columns, blank.scaling, slopes, data.n_actions)

    def _design(self, rows: Rows) -> Array:
        scaled = self.scaling(rows.columns[:, self.columns])
        return np.column_stack([np.ones(len(rows)), scaled, dummies(rows.advice, self.n_actions)])

    def __call__(self, rows: Rows) -> Array:
        return self._design(rows) @ self.slopes
