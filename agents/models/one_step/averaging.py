"""The way's own model, averaged with one that has further columns.

A sparse model misses effects that are shaped like trees, and what it misses of the state passes for an effect of the
action. Out-of-fold predictions of the advice, the reward and the effects, added as columns, let the way's own equations
decide how far to believe a flexible learner. What the two fits differ by beyond their noise is
the sparse model's bias, so it weighs ever less as the log grows.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from agents.core.folds import assign_folds
from agents.core.inputs import Rows
from agents.core.memo import memoised
from agents.core.saving import saveable
from agents.identification.scores import EffectModel, Scorer
from agents.models.evidence import Evidence
from agents.regression.boosting import BoostedTrees
from agents.regression.sample import sample_of, subsample
from agents.regression.sieves.projections import Projected
from agents.regression.sparse_q import Gains
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

Fitted = TypeVar("Fitted")
FOLDS = 4  # Each tree sees three quarters of the rows. More folds cost time in proportion.
WEIGHED_ROWS = 2000
LEAST_ROWS = 200  # Fewer leave a fold too few rows to grow a tree on.
#: So many actions get trees of their own. Each costs two boosted models, and a rarer action's would add little.
MAX_BOOSTED_ACTIONS = 5


def _memoised(evidence: Evidence, fitted: Fitted, *methods: str) -> Fitted:
    """A report asks its refits the same questions many times."""
    return memoised(fitted, *methods) if evidence.for_report else fitted


@saveable
@dataclass(frozen=True)
class Averaged(EffectModel):
    """``wider`` reads the state and then the predictions of ``columns``.

    ``plain_weight`` is the sparse model's, and ``doubt`` is the share of their squared difference that adds to the
    variance.
    """

    plain: EffectModel
    wider: EffectModel
    columns: Sequence[BoostedTrees | FoldMean]
    source: str
    plain_weight: float = 0.5
    doubt: float = 1.0

    def weighed_on(self, rows: Rows) -> Averaged:
        """If noise explains all of the difference, either model is as likely to be right."""
        plain = self.plain.gains(rows, rows.advice)
        wider = self.wider.gains(self._widened(rows), rows.advice)
        noise = np.mean(plain.variance + wider.variance)
        share = float(noise / max(np.mean((plain.mean - wider.mean) ** 2), noise, 1e-300))
        return replace(self, plain_weight=share / 2, doubt=share / 4)

    def _average(self, plain: Gains, wider: Gains) -> Gains:
        mean = self.plain_weight * plain.mean + (1 - self.plain_weight) * wider.mean
        variance = self.plain_weight * plain.variance + (1 - self.plain_weight) * wider.variance
        return Gains(mean, variance + self.doubt * (plain.mean - wider.mean) ** 2)

    def _widened(self, rows: Rows) -> Rows:
        return replace(rows, state=np.column_stack([rows.state, *(each.predict(rows.state) for each in self.columns)]))

    @property
    def possible(self) -> Array:
        return self.plain.possible & self.wider.possible

    def gains(self, rows: Rows, base: Array) -> Gains:
        return self._average(self.plain.gains(rows, base), self.wider.gains(self._widened(rows), base))

    def mean_gains(self, rows: Rows, weight: Array) -> Gains:
        return self._average(self.plain.mean_gains(rows, weight), self.wider.mean_gains(self._widened(rows), weight))

    def scorer(self, data: Dataset, held_out: Array) -> Scorer:
        return self.plain.scorer(data, held_out)

    def tester(self, data: Dataset) -> Callable[[Array, int, float], bool] | None:
        return self.plain.tester(data)

    def describe(self) -> str:
        return f"{self.plain.describe()}, averaged with one that also reads {self.source}"


@saveable
@dataclass(frozen=True)
class FoldMean:
    """A user's regressor, fitted without each fold."""

    models: list[Projected]

    def predict(self, X: Array) -> Array:
        return np.mean([model.predict(X)[:, 0] for model in self.models], axis=0)


#: Gives each new column's model and held-out values, from the log, some rows and their folds.
Columns = Callable[[Evidence, Array, Array], Sequence[tuple[BoostedTrees | FoldMean, Array]]]


def _own_rewards(data: Dataset, rows: Array) -> Array:
    """The rewards, less what the proxies show of U under each action, which is noise to a function of the state."""
    taken = one_hot(data.action[rows], data.n_actions)
    proxies = np.hstack([data.z[rows], data.w[rows]])[:, :10]
    proxies = (proxies - proxies.mean(axis=0)) / (proxies.std(axis=0) + 1e-300)
    slopes = (taken[:, :, None] * proxies[:, None]).reshape(len(rows), -1)
    fitted = np.linalg.lstsq(np.hstack([taken, slopes]), data.reward[rows], rcond=1e-8)[0][data.n_actions :]
    return data.reward[rows] - slopes @ fitted


def _boosted_actions(action: Array, count: int) -> Array:
    """The commonest, apart from action 0, which the effects are measured from."""
    rows = np.bincount(action, minlength=count)[1:]
    return 1 + np.sort(np.argsort(-rows, kind="stable")[:MAX_BOOSTED_ACTIONS])


def boosted_columns(log: Evidence, rows: Array, fold: Array) -> list[tuple[BoostedTrees, Array]]:
    """Trees for the reward, and for each common action's chance and its effect, as in the R-learner."""
    data = log.data
    X = data.observation[rows]
    weight = sample_of(data, rows).weight
    y = _own_rewards(data, rows)
    taken = one_hot(data.action[rows], data.n_actions).T[_boosted_actions(data.action[rows], data.n_actions)]
    found = [BoostedTrees.cross_fit(X, target, weight, fold) for target in (*taken, y)]
    left = y - found[-1][1]
    for own, (_, chance) in zip(taken, found[:-1], strict=True):
        residual = np.where(own > 0, np.maximum(1 - chance, 0.01), -np.maximum(chance, 0.01))
        found.append(BoostedTrees.cross_fit(X, left / residual, weight * residual**2, fold))
        left = left - residual * found[-1][1]
    return found


def regressed_columns(regressor: Regressor, log: Evidence, rows: Array, fold: Array) -> list[tuple[FoldMean, Array]]:
    """The user's regressor for each action's chance, and for its reward."""
    data = log.data
    X = data.observation[rows]
    y = _own_rewards(data, rows)
    taken = one_hot(data.action[rows], data.n_actions).T
    problems = [(own, np.ones(len(y), dtype=bool)) for own in taken[1:]]
    problems += [(y, own > 0) for own in taken if own.sum() >= LEAST_ROWS / 5]
    found = []
    for target, used in problems:
        parts = [used & (fold != k) for k in range(FOLDS)]
        models = [Projected.fit(regressor, X[x], target[x, None], log.seed, {}) for x in parts]
        held_out = np.choose(fold, [model.predict(X)[:, 0] for model in models])
        found.append((FoldMean(models), held_out))
    return found


def averaged(plain: EffectModel, learn: Columns, source: str, evidence: Evidence) -> EffectModel:
    data = evidence.data
    rng = evidence.rng
    way = evidence.way
    assert way is not None
    rows = subsample(data, rng)
    found = learn(evidence, rows, assign_folds(data, FOLDS, rng)[rows])
    models, held_out = zip(*found, strict=True)
    columns = np.empty((len(data), len(models)))
    if len(rows) < len(data):
        columns = np.column_stack([model.predict(data.observation) for model in models])
    columns[rows] = np.column_stack(held_out)
    observation = np.hstack([data.observation, columns])
    coded = [*data.categorical, *[False] * len(models)]
    wider = way.fit(data.replace(observation=observation, categorical=coded, schema=None, blank=None), rng)
    both = Averaged(plain, wider, [_memoised(evidence, model, "predict") for model in models], source)
    both = both.weighed_on(Rows.of(data, rng.permutation(rows)[:WEIGHED_ROWS]))
    return _memoised(evidence, both, "gains", "mean_gains")


def takes_columns(data: Dataset) -> bool:
    has_folds = data.group is None or data.group.max() >= 4 * FOLDS
    return len(data) >= LEAST_ROWS and has_folds and data.observation.size > 0
