"""The choice among bases and penalties on held-out rows, for bridges and projections alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from agents.regression.ridge import PENALTIES, ridge_path
from agents.regression.sieves.arguments import check_predict
from agents.regression.sieves.bases import Basis
from confounded_envs.support import Array, cell_index, check_int

SELECTION_ROWS = 20_000
SELECTION_TARGETS = 4
ROWS_PER_FULL_CELL = 200  # So many give a cell's mean an error of 0.07 standard deviations.


class Tried(TypedDict):
    """A row of ``selection_``. The standard error is that of its difference from the first."""

    basis: str
    penalty: float
    loss: float
    stderr: float
    chosen: bool


@dataclass(frozen=True)
class Scored:
    """A basis at its best penalty, with each row's held-out loss and the variance of its fit across folds."""

    basis: Basis
    penalty: float
    losses: Array
    coefficients: Array
    instability: float
    instruments: Basis | None = None

    @property
    def score(self) -> float:
        return float(self.losses.mean())


class SieveFit(BaseEstimator):
    """A ridge fit in the basis that does best on held-out rows."""

    folds: int
    seed: int | None
    #: The standard errors by which a basis must beat the first, which is the simplest.
    _evidence = 0.0
    #: Bases and penalties within this many standard errors of the best count as tied.
    _slack = 1.0
    #: How much of each residual's product with itself a projected score keeps. None is unbiased, and all is the
    #: paper's score. A little breaks ties against large wiggles, and leans slightly towards regression.
    _self_share = 0.25

    def predict(self, X: ArrayLike) -> Array:
        X = check_predict(self, X)
        return (self.basis_.evaluate(X, self.coef_) + self.offset_).reshape(len(X), *self.target_shape_)

    def _selection_rows(self, n: int, groups: ArrayLike | None) -> tuple[Array, list[slice]]:
        """Rows in random order, and their folds. Rows that share a group share a fold, if there are groups enough."""
        check_int("folds", self.folds, 2)
        rng = np.random.default_rng(self.seed)
        rows = rng.permutation(n)[:SELECTION_ROWS]
        if groups is not None:
            labels, group = np.unique(np.asarray(groups)[rows], return_inverse=True)
            if len(labels) >= self.folds:
                fold = (rng.permutation(len(labels)) % self.folds)[group]
                ends = np.cumsum(np.bincount(fold))
                return rows[np.argsort(fold, kind="stable")], list(map(slice, [0, *ends[:-1]], ends))
        edges = np.linspace(0, len(rows), max(min(self.folds, len(rows) // 2), 1) + 1).astype(int)
        return rows, list(map(slice, edges[:-1], edges[1:]))

    def _cross_validate(
        self,
        basis: Basis,
        features: Array,
        y: Array,
        folds: list[slice],
        penalties: Sequence[float],
        tests: Array | None = None,
        judge: Array | None = None,
    ) -> Scored:
        """Fit without each fold and score on it. The largest penalty that ties with the best is taken.

        A regression has neither ``tests`` nor a ``judge``. A bridge is fitted with the first as instruments, and is
        scored by its residual's projection on the second. Both are whitened.
        """
        left = features if tests is None else tests
        sums = np.array([left[rows].T @ np.hstack([features[rows], y[rows]]) for rows in folds])
        losses = []
        paths = []
        for rows, others in zip(folds, sums.sum(axis=0) - sums, strict=True):
            n = max(len(y) - len(y[rows]), 1)
            design, target = np.hsplit(others / n, [features.shape[1]])
            gram, moment = (design, target) if tests is None else (design.T @ design, design.T @ target)
            paths.append(ridge_path(gram, moment, basis.trend, penalties, n))
            residuals = np.tile(y[rows], len(penalties)) - features[rows] @ np.hstack(list(paths[-1]))
            loss = residuals**2 if judge is None else projected_losses(judge[rows], residuals, self._self_share)
            losses.append(loss.reshape(len(loss), len(penalties), -1).sum(axis=2))
        table = np.concatenate(losses)
        best = np.flatnonzero(near_best(table, self._slack))[-1]
        fits = np.array(paths)[:, best]
        instability = float((features[:2000] @ fits).var(axis=0).mean())
        return Scored(basis, penalties[best], table[:, best], fits.mean(axis=0), instability)

    def _choose(self, tried: list[Scored], X: Array) -> Scored:
        """The winner, which ``selection_`` then shows among the rest.

        A few well-filled cells win unsmoothed: smoothing saves them next to no variance, and can turn a decision.
        """
        cells = next((each for each in tried if each.basis.name == "cells"), None)
        if cells and len(X) >= ROWS_PER_FULL_CELL * (cell_index(X).max() + 1):
            winner = replace(cells, penalty=PENALTIES[0])
        else:
            winner = self._best(tried, X)
        self.selection_ = [
            Tried(
                basis=each.basis.name,
                penalty=each.penalty,
                loss=each.score,
                stderr=float((each.losses - tried[0].losses).std() / np.sqrt(len(X))),
                chosen=each.basis is winner.basis,
            )
            for each in tried
        ]
        return winner

    def _best(self, tried: list[Scored], X: Array) -> Scored:
        """The first, unless others clearly beat it. Then the steadiest of those that tie with the best."""
        losses = np.column_stack([each.losses for each in tried])
        gains = losses[:, :1] - losses
        stderrs = gains.std(axis=0) / np.sqrt(len(losses))
        better = np.flatnonzero(gains.mean(axis=0) > self._evidence * stderrs + 1e-10)
        finalists = better[near_best(losses[:, better], self._slack)] if len(better) else [0]
        return min((tried[index] for index in finalists), key=lambda each: round(each.instability, 12))


def leading_targets(y: Array) -> Array:
    """The targets, or their main directions if there are many, on a scale that is free of their units."""
    if y.shape[1] > 1:
        left, values, _ = np.linalg.svd(y, full_matrices=False)
        count = min(max(int((values > 1e-9 * values[0]).sum()), 1), SELECTION_TARGETS)
        y = left[:, :count] * values[:count]
    return y / (np.sqrt((y**2).sum(axis=1).mean()) or 1.0)


def projected_losses(tests: Array, residuals: Array, self_share: float) -> Array:
    """Each row's part in the squared projection of the residuals on the whitened ``tests``.

    ``self_share`` is how much of a residual's product with itself is kept. With none, the mean is unbiased.
    """
    leverage = np.einsum("ij,ij->i", tests, tests)[:, None]
    others = tests @ (tests.T @ residuals) - (1 - self_share) * leverage * residuals
    losses = residuals * others / max(len(residuals) - 1, 1)
    # A row enters a sum over pairs twice. Doubling its deviation makes the usual standard error right.
    return 2 * losses - losses.mean(axis=0)


def near_best(losses: Array, slack: float) -> Array:
    """Which columns of per-row losses are within ``slack`` standard errors of the best."""
    excess = losses - losses[:, [losses.mean(axis=0).argmin()]]
    return excess.mean(axis=0) <= slack * excess.std(axis=0) / np.sqrt(len(losses)) + 1e-12
