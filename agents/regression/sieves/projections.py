"""Projections: the regressions of a bridge's values on what a policy sees, and the rule that is greedy in them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import has_fit_parameter

from agents.core.chunks import chunks
from agents.core.errors import NotApplicable
from agents.core.saving import saveable
from agents.regression.cells import CROWD, cell_sums, find_cells, number_cells
from agents.regression.ridge import PENALTIES, ridge_path
from agents.regression.sieves.arguments import check_fit, check_predict
from agents.regression.sieves.bases import Basis
from agents.regression.sieves.selection import Scored, SieveFit, leading_targets
from agents.regression.sieves.sized_bases import linear_bases, try_flexible
from agents.regression.stand_in import Regressor, fit_without_rows
from confounded_envs.support import Array

Estimator = TypeVar("Estimator")


@saveable
@dataclass(eq=False, repr=False)
class AutoProjection(RegressorMixin, SieveFit):
    """The default projection: ridge regression on the basis, among :class:`AutoBridge`'s, that does best held out.

    It takes many targets at once. ``selection_`` lists what was tried.
    """

    _evidence = 1.5
    _slack = 0.0

    folds: int = 5
    seed: int | None = 0

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        X, y, _ = check_fit(self, X, y, X)
        self.offset_ = y.mean(axis=0)
        y = y - self.offset_
        rows, folds = self._selection_rows(len(X), groups)
        sample = X[rows]
        targets = leading_targets(y[rows])

        def attempt(basis: Basis) -> Scored:
            return self._cross_validate(basis, basis(sample), targets, folds, PENALTIES)

        winner = self._choose([*map(attempt, linear_bases(sample)), *try_flexible(sample, attempt)], sample)
        self.basis_ = winner.basis.without_rows(X)
        self.penalty_ = winner.penalty
        sums = np.zeros(())
        for part in chunks(len(X)):
            features = self.basis_(X[part])
            sums = sums + features.T @ np.hstack([features, y[part]])
        gram, moment = np.split(sums / len(X), [len(sums)], axis=1)
        self.coef_ = ridge_path(gram, moment, self.basis_.trend, [self.penalty_], len(X))[0]
        return self


@saveable
class CellMeans(RegressorMixin, BaseEstimator):
    """The mean of y in each distinct row of X, and the overall mean for a row that was seen fewer than five times."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """``sample_weight`` marks the rows as exact frequencies, and then every cell is kept."""
        X, y, _ = check_fit(self, X, y, X)
        cells, cell = number_cells(X)
        weight = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
        sums = cell_sums(cell, np.column_stack([np.ones(len(y)), y]), len(cells), weight)
        kept = np.bincount(cell) >= (CROWD if sample_weight is None else 1)
        self.cells_ = cells[kept]
        sums = np.vstack([sums[kept], sums.sum(axis=0)])
        self.means_ = sums[:, 1:] / sums[:, :1]
        return self

    def predict(self, X: ArrayLike) -> Array:
        X = check_predict(self, X)
        return self.means_[find_cells(self.cells_, X)].reshape(len(X), *self.target_shape_)


@saveable
@dataclass(frozen=True)
class Projected:
    """Any scikit-learn regressor fitted to many targets: at once if it is one of ours, else a copy for each."""

    models: list[Regressor]

    @classmethod
    def fit(cls, regressor: Regressor, X: Array, targets: Array, seed: int, details: dict[str, Array]) -> Projected:
        X = X if X.shape[1] else np.zeros((len(X), 1))
        extra = fit_options(regressor, details, slice(None))
        if isinstance(regressor, (AutoProjection, CellMeans)):
            return cls([seeded(regressor, seed).fit(X, targets, **extra)])
        return cls([fit_without_rows(seeded(regressor, seed), X, y, extra) for y in targets.T])

    def predict(self, X: Array) -> Array:
        X = X if X.shape[1] else np.zeros((len(X), 1))
        values = np.column_stack([model.predict(X) for model in self.models])
        if not np.isfinite(values).all():
            raise NotApplicable(f"the projection {type(self.models[0]).__name__} predicted a value that is not finite")
        return values


@saveable
@dataclass(frozen=True)
class Rule:
    """The argmax over actions of projected values, for each of k problems."""

    projected: Projected
    allowed: Array
    scale: float

    @classmethod
    def fit(
        cls, projection: Regressor, inputs: Array, values: Array, allowed: Array, seed: int, details: dict[str, Array]
    ) -> Rule:
        """``values`` is (n, k, actions). What all actions share is removed first: it is noise to the choice."""
        usable = values[..., allowed]
        contrasts = usable - usable.mean(axis=-1, keepdims=True)
        scale = float(np.sqrt((contrasts**2).mean())) or 1.0
        targets = contrasts.reshape(len(inputs), -1) / scale
        return cls(Projected.fit(projection, inputs, targets, seed, details), allowed, scale)

    def values(self, inputs: Array) -> Array:
        """(n, k, actions), up to a shift in each row. A tiny tilt gives near ties to the lowest action."""
        projected = self.projected.predict(inputs).reshape(len(inputs), -1, self.allowed.sum())
        values = np.full((*projected.shape[:2], len(self.allowed)), -np.inf)
        values[..., self.allowed] = self.scale * (projected - 1e-9 * np.arange(projected.shape[2]))
        return values

    def __call__(self, inputs: Array) -> Array:
        """The best action for each row and problem: (n, k)."""
        return self.values(inputs).argmax(axis=-1)


def fit_options(estimator: object, details: dict[str, Array], rows: Array | slice) -> dict[str, Array]:
    """The details of these rows to pass to ``fit``. Weights must be used, and groups go only where they can be."""
    usable = (name for name in details if name == "sample_weight" or has_fit_parameter(estimator, name))
    return {name: details[name][rows] for name in usable}


def seeded(estimator: Estimator, seed: int) -> Estimator:
    """An unfitted copy in which every seed that was left unset is ``seed``."""
    copy: Estimator = clone(estimator, safe=False)
    if hasattr(copy, "get_params") and hasattr(copy, "set_params"):
        unset = [name for name, value in copy.get_params().items() if value is None]
        copy.set_params(**{name: seed for name in unset if name.split("__")[-1] in ("random_state", "seed")})
    return copy
