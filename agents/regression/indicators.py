"""Columns of codes as indicators, for the models of one step, which otherwise read the columns as they are.

See "The encoding" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from confounded_envs import Dataset
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class CodeIndicators:
    """For each of the ``columns``, all of its ``levels`` but the commonest. They follow the other columns."""

    columns: list[int]
    levels: list[Array]

    @classmethod
    def fit(cls, X: Array, coded: Sequence[bool]) -> CodeIndicators | None:
        """``None`` if no code has more than two levels."""
        found = {}
        for column in np.flatnonzero(coded).tolist():
            values, first, counts = np.unique(X[:, column], return_index=True, return_counts=True)
            if len(values) > 2:
                found[column] = values[np.lexsort((first, -counts))][1:]
        return cls(list(found), list(found.values())) if found else None

    def __call__(self, X: Array) -> Array:
        blocks = (X[:, [column]] == levels for column, levels in zip(self.columns, self.levels, strict=True))
        return np.hstack([np.delete(X, self.columns, axis=1), *blocks])


def spelled_out(data: Dataset) -> Dataset:
    """For a fit that need not act on new rows."""
    indicators = CodeIndicators.fit(data.observation, data.categorical) if len(data) == len(data.action) else None
    if indicators is None:
        return data
    observation = indicators(data.observation)
    return data.replace(observation=observation, schema=data.schema.with_state(observation.shape[1]), blank=None)
