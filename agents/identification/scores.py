"""Scores: held-out estimates of what each action would have earned in each row.

A way of identification fits a :class:`Model`. Rules, values, effects and override tests read only what is defined here,
and do not know which way made it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from agents.core.folds import assign_folds, next_seed
from agents.core.inputs import Rows
from confounded_envs import Dataset
from confounded_envs.support import Array, progress

STEADY_ROWS = 5000
MAX_REPEATS = 4


@dataclass(frozen=True)
class Gains:
    """Each action's estimated gain over a base action, and the variance of that estimate: both (rows, actions)."""

    mean: Array
    variance: Array

    @classmethod
    def joined(cls, parts: list[Gains]) -> Gains:
        return cls(np.vstack([part.mean for part in parts]), np.vstack([part.variance for part in parts]))


class Scorer(Protocol):
    """One model's scores for the rows that it was not fitted on."""

    def values(self) -> Array:
        """(held-out rows, actions)."""

    def scores(self, chances: Array) -> Array:
        """For each held-out row, a score whose mean is the policy's value and whose spread gives its error.

        ``chances`` is the policy, as (rows, actions) probabilities for *all* rows.
        """


class Model(Protocol):
    """``E[R(a) | state, Z, recommendation]``, as one way identifies it."""

    @property
    def allowed(self) -> Array:
        """The actions with enough rows to be learned."""

    def gains(self, rows: Rows, base: Array) -> Gains: ...

    def mean_gains(self, rows: Rows) -> Gains:
        """The mean gain of each action over the recommendation, as one row."""

    def scorer(self, data: Dataset, held_out: Array) -> Scorer: ...

    def tester(self, data: Dataset) -> Callable[[Array, int, float], bool]:
        """A test on new rows: given a mask of them, an action and a level, whether it is shown to beat the advice."""

    def describe(self) -> str: ...


#: Fits a model to a sample.
Way = Callable[[Dataset, np.random.Generator], Model]


@dataclass(frozen=True)
class Fold:
    """A model, and its scorer for the rows that ``held_out`` marks, which it has not seen."""

    held_out: Array
    model: Model
    scorer: Scorer


def repeats_for(data: Dataset) -> int:
    """In a small table the split itself moves an estimate, so several splits are averaged."""
    return int(np.clip(STEADY_ROWS // len(data), 1, MAX_REPEATS))


@dataclass(frozen=True)
class Scores:
    """Every row is held out of the same number of folds."""

    data: Dataset
    folds: list[Fold]

    @classmethod
    def cross_fit(cls, way: Way, data: Dataset, count: int, repeats: int, rng: np.random.Generator) -> Scores:
        splits = [assign_folds(data, count, rng) for _ in range(repeats)]
        folds: list[Fold] = []
        for held_out in (split == k for split in splits for k in range(count)):
            progress(f"cross-fitting: {len(folds) + 1} of {count * repeats}")
            model = way(data.select(~held_out), np.random.default_rng(next_seed(rng)))
            folds.append(Fold(held_out, model, model.scorer(data, held_out)))
        return cls(data, folds)

    @property
    def allowed(self) -> Array:
        return np.all([fold.model.allowed for fold in self.folds], axis=0)

    def values(self) -> Array:
        """(rows, actions)."""
        return self._gather([fold.scorer.values() for fold in self.folds])

    def of(self, chances: Array | Sequence[Array]) -> Array:
        """Each row's score for a policy: its (rows, actions) probabilities, or a list with a policy for each fold."""
        policies = [chances] * len(self.folds) if isinstance(chances, np.ndarray) else chances
        return self._gather([fold.scorer.scores(policy) for fold, policy in zip(self.folds, policies, strict=True)])

    def _gather(self, parts: list[Array]) -> Array:
        whole = np.zeros((len(self.data), *parts[0].shape[1:]))
        for fold, part in zip(self.folds, parts, strict=True):
            whole[fold.held_out] += part
        return whole / sum(fold.held_out[0] for fold in self.folds)
