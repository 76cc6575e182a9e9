"""One stage of a trial, as one decision whose state is the whole history. See "Stages" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.saving import saveable
from agents.regression.sample import sample_of
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import ColumnBasis, Factors
from agents.regression.sparse.views import View
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

LEAST_CHANCE = 0.015  # An arm with less was not on offer.


@saveable
@dataclass(frozen=True)
class Columns:
    """What is read of a history. ``kept`` leaves out the columns that are constant, or that repeat an earlier one."""

    n_actions: int
    reads_advice: bool
    use_z: bool
    kept: Array
    basis: ColumnBasis

    @classmethod
    def fit(cls, data: Dataset, t: int, reads_advice: bool, use_z: bool) -> Columns:
        X = _side_by_side(data.history(t), data.n_actions, reads_advice, use_z)
        firsts = {column.tobytes(): place for place, column in reversed(list(enumerate(X.T))) if np.ptp(column)}
        kept = np.array(sorted(firsts.values()), dtype=np.int64)
        coded = data.categorical * (t + 1)
        basis = ColumnBasis.fit(X[:, kept], coded=[place < len(coded) and coded[place] for place in kept])
        return cls(data.n_actions, reads_advice, use_z, kept, basis)

    def __call__(self, history: History) -> Factors:
        X = _side_by_side(history, self.n_actions, self.reads_advice, self.use_z)
        return self.basis.with_constant(X[:, self.kept])


def _side_by_side(history: History, n_actions: int, reads_advice: bool, use_z: bool) -> Array:
    """The observations come first."""
    blocks = [history.observations, *[history.zs] * use_z]
    for actions in (history.actions, *[history.recommendations] * reads_advice):
        blocks.append(one_hot(actions, n_actions)[..., n_actions == 2 :])
    blocks.append(np.ones((len(history), n_actions)) if history.allowed is None else history.allowed)
    return np.hstack([block.reshape(len(history), block[0].size) for block in blocks], dtype=float)


@saveable
@dataclass(frozen=True)
class Draw:
    """The ``arms`` that a stage had, and the chance of each after a history.

    A fitted chance only nears 0. So an action is open from its ``least``: half of the lowest at which it was taken.
    """

    arms: Array
    columns: Columns
    model: Chances | None
    least: Array | float = LEAST_CHANCE

    @classmethod
    def fit(cls, data: Dataset, t: int, reads_advice: bool, use_z: bool) -> Draw:
        rows = data.rows_at(t)
        if not len(rows):
            raise NotApplicable(f"no episode reaches stage {t + 1}")
        arms, arm = np.unique(data.action[rows], return_inverse=True)
        columns = Columns.fit(data, t, reads_advice, use_z)
        if len(arms) == 1:
            return cls(arms, columns, None)
        factors = columns(data.history(t))
        model = Chances.fit(factors, arm, len(arms), sample_of(data, rows))
        lowest = np.ones(data.n_actions)
        np.minimum.at(lowest, data.action[rows], model(factors)[np.arange(len(rows)), arm])
        return cls(arms, columns, model, np.maximum(lowest / 2, LEAST_CHANCE))

    def chances(self, history: History) -> Array:
        """(cases, actions)."""
        return self.widened(self.model(self.columns(history)) if self.model else np.ones((len(history), 1)))

    def is_open(self, history: History) -> Array:
        """(cases, actions): whether the trial could have drawn it, and the case allows it."""
        chances = self.chances(history)
        is_drawn = chances >= np.minimum(self.least, chances.max(axis=1, keepdims=True))
        return is_drawn & (True if history.allowed is None else history.allowed)

    def view(self, history: History) -> View:
        """In which the actions are numbered as the arms."""
        return View.plain(self.columns(history), len(self.arms))

    def widened(self, by_arm: Array) -> Array:
        """(cases, actions), with 0 for an action that is no arm."""
        table = np.zeros((len(by_arm), self.columns.n_actions))
        table[:, self.arms] = by_arm
        return table
