"""Scores: held-out estimates of what each action would have earned in each row.

A way fits an :class:`EffectModel`. Rules, values, effects and override tests read only what is defined here,
and do not know which way made it.

See "The ways" in docs/method.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from agents.core.chunks import in_parts
from agents.core.folds import assign_folds, next_seed
from agents.core.imputation import as_recorded
from agents.core.inputs import Rows
from agents.core.threads import side_by_side
from agents.regression.sparse.views import View
from agents.regression.sparse_q import Gains, SparseQ
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike, action_probabilities
from confounded_envs.support import Array, one_hot, progress

REPEATED_ROWS = 5000  # Splits are repeated until about so many rows have been scored.
MAX_REPEATS = 4
FEW_ACTIONS = 4  # Up to so many, a policy is asked about every advice for every row.


class ByAdvice:
    """An entry for each row, as a function of its advice. Each is worked out when it is first asked for."""

    def __init__(self, function: Callable[[Array], Array], advice: Array) -> None:
        self._function = function
        self._advice = advice
        self._given: dict[int, Array] = {}
        self._asked: dict[bytes, Array] = {}

    def at(self, advice: Array) -> Array:
        """Each row's answer depends on its own advice alone, so it is one of those for a common advice."""
        if np.count_nonzero(np.bincount(self._advice)) > FEW_ACTIONS:
            if (key := advice.tobytes()) not in self._asked:
                self._asked[key] = self._function(advice)
            return self._asked[key]
        answers = np.empty_like(self.given(int(advice[0])))
        for each in np.flatnonzero(np.bincount(advice)).tolist():
            answers[advice == each] = self.given(each)[advice == each]
        return answers

    def given(self, advice: int) -> Array:
        """Had every row got this advice."""
        if advice not in self._given:
            self._given[advice] = self._function(np.full(len(self._advice), advice))
        return self._given[advice]

    @cached_property
    def logged(self) -> Array:
        return self.at(self._advice)


class Choices(ByAdvice):
    """A policy on all of a Dataset's rows, as (rows, actions) probabilities."""

    @classmethod
    def of(cls, policy: PolicyLike, data: Dataset) -> Choices:
        history = as_recorded(data).history(0)

        def chances(advice: Array) -> Array:
            return action_probabilities(policy, replace(history, recommendations=advice[:, None]), data.n_actions)

        return cls(chances, data.recommendation)

    @classmethod
    def taking(cls, actions: Callable[[Array], Array], data: Dataset) -> Choices:
        """From a function of every row's advice to its action."""
        return cls(lambda advice: one_hot(actions(advice), data.n_actions), data.recommendation)

    def switches(self, rows: Array) -> Array:
        """With two actions, (rows, actions): the chance of taking each one when the other is advised."""
        return np.column_stack([self.given(1)[rows, 0], self.given(0)[rows, 1]])


class Scorer(ABC):
    """One model's scores for the rows that it was not fitted on.

    Attributes:
        values: (held-out rows, actions): what each action would have earned, by the model alone.
        denominators: where every gain is a ratio, each row's part in its denominator, which has a mean of 1.
    """

    values: Array
    denominators: Array | None = None

    @abstractmethod
    def scores(self, choices: Choices) -> Array:
        """For each held-out row, a score whose mean is the policy's value and whose spread gives its error."""

    def upper_scores(self, choices: Choices) -> Array | None:
        """Where the value is only bounded, the scores of the upper bound. ``scores`` then gives the lower."""
        return None

    def unseen_variances(self, choices: Choices) -> Array | None:
        """For each held-out row, the variance that its gain's score is expected to have, less what it shows.

        Where a few rows weigh much, their residuals may all be small by chance, and the scores then hide their error.
        """
        return None


def unseen_noise(reward: Array, fitted: Array) -> Array:
    """Each row's expected squared residual, less its own."""
    squares = (reward - fitted) ** 2
    if len(np.unique(reward)) != 2:
        return squares.mean() - squares
    within = np.clip(fitted, reward.min(), reward.max())
    return (within - reward.min()) * (reward.max() - within) + (fitted - within) ** 2 - squares


class EffectModel(ABC):
    """``E[R(a) | state, Z, recommendation]``, as one way identifies it."""

    #: Whether its gains are worst cases, which only an override of the advice has.
    bounds: ClassVar[bool] = False

    @property
    @abstractmethod
    def possible(self) -> Array:
        """``[advice, action]``: whether the data show what the action does under that advice."""

    def gains(self, rows: Rows, base: Array) -> Gains:
        return Gains(*in_parts(lambda part: self._gains(rows[part], base[part]), np.arange(len(rows))))

    def _gains(self, rows: Rows, base: Array) -> Gains:
        """For few enough rows to hold all their terms."""
        raise NotImplementedError

    def mean_gains(self, rows: Rows, weight: Array) -> Gains:
        """The mean gain of each action over the advice, as one row. By default its error is overstated."""
        gains = self.gains(rows, rows.advice)
        return Gains(np.average(gains.mean, 0, weight), np.average(np.sqrt(gains.variance), 0, weight) ** 2)

    @abstractmethod
    def scorer(self, data: Dataset, held_out: Array) -> Scorer: ...

    def tester(self, data: Dataset) -> Callable[[Array, int, float], bool] | None:
        """A test on new rows, if the way has a better one than its scores give.

        It takes a mask of them, an action and a level, and says whether the action is shown to beat the advice there.
        """
        return None

    def is_curved(self, data: Dataset) -> bool:
        """Whether its fit shows that straight lines in the state do not suffice."""
        return False

    @abstractmethod
    def describe(self) -> str: ...


class SparseModel(EffectModel):
    """One that is a sparse ``q``, read through a view of the rows."""

    q: SparseQ

    @abstractmethod
    def view(self, rows: Rows) -> View: ...

    def _gains(self, rows: Rows, base: Array) -> Gains:
        return self.q.gains(self.view(rows), base)

    def mean_gains(self, rows: Rows, weight: Array) -> Gains:
        return self.q.mean_gains(self.view(rows), rows.advice, weight)

    def is_curved(self, data: Dataset) -> bool:
        return self.q.is_curved(self.view(Rows.of(data, slice(1))))


def any_advice(allowed: Array) -> Array:
    """``EffectModel.possible``, where only the action matters."""
    return np.tile(allowed, (len(allowed), 1))


@dataclass(frozen=True)
class Fold:
    """A model, and its scorer for the rows that ``held_out`` marks, which it has not seen."""

    held_out: Array
    model: EffectModel
    scorer: Scorer


def repeats_for(data: Dataset) -> int:
    """In a small table the split itself moves an estimate, so several splits are averaged."""
    return int(np.clip(REPEATED_ROWS // len(data), 1, MAX_REPEATS))


@dataclass(frozen=True)
class Scores:
    """Every row is held out of the same number of folds."""

    data: Dataset
    folds: list[Fold]

    @classmethod
    def cross_fit(
        cls,
        fit: Callable[[Dataset, np.random.Generator], EffectModel],
        data: Dataset,
        count: int,
        repeats: int,
        rng: np.random.Generator,
    ) -> Scores:
        splits = [assign_folds(data, count, rng) for _ in range(repeats)]
        masks = [split == k for split in splits for k in range(count)]
        seeds = [next_seed(rng) for _ in masks]

        def fold(k: int) -> Fold:
            progress(f"cross-fitting: {k + 1} of {len(masks)}")
            model = fit(data.select(~masks[k]), np.random.default_rng(seeds[k]))
            return Fold(masks[k], model, model.scorer(data, masks[k]))

        return cls(data, side_by_side(fold, range(len(masks)), len(data)))

    @property
    def per_split(self) -> int:
        """The number of folds in one split."""
        return len(self.folds) // sum(bool(fold.held_out[0]) for fold in self.folds)

    @property
    def possible(self) -> Array:
        return np.all([fold.model.possible for fold in self.folds], axis=0)

    def rescored(self, scorer_of: Callable[[Fold], Scorer]) -> Scores:
        return Scores(self.data, [replace(fold, scorer=scorer_of(fold)) for fold in self.folds])

    def values(self) -> Array:
        """(rows, actions)."""
        return self.gather([fold.scorer.values for fold in self.folds])

    def of(self, policies: Sequence[Choices]) -> Array:
        """Each row's score, given a policy for each fold."""
        return self.gather([fold.scorer.scores(each) for fold, each in zip(self.folds, policies, strict=True)])

    def upper(self, policies: Sequence[Choices]) -> Array | None:
        return self._optional([fold.scorer.upper_scores(each) for fold, each in zip(self.folds, policies, strict=True)])

    def unseen_variances(self, policies: Sequence[Choices]) -> Array | None:
        pairs = zip(self.folds, policies, strict=True)
        return self._optional([fold.scorer.unseen_variances(each) for fold, each in pairs])

    def denominators(self) -> Array | None:
        return self._optional([fold.scorer.denominators for fold in self.folds])

    def _optional(self, parts: list[Array | None]) -> Array | None:
        given = [part for part in parts if part is not None]
        return self.gather(given) if given else None

    def gather(self, parts: list[Array]) -> Array:
        """From each fold's held-out rows to all the rows."""
        whole = np.zeros((len(self.data), *parts[0].shape[1:]))
        for fold, part in zip(self.folds, parts, strict=True):
            whole[fold.held_out] += part
        return whole / sum(fold.held_out[0] for fold in self.folds)
