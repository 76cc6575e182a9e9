"""The choice among candidates and penalties on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from agents.regression.ridge import ridge_path
from agents.regression.sieves.bases import Basis
from confounded_envs.support import Array

SELECTION_ROWS = 20_000
SELECTION_TARGETS = 4


class Tried(TypedDict):
    """A row of ``selection_``. The standard error is that of its difference from the first."""

    basis: str
    penalty: float
    loss: float
    stderr: float
    chosen: bool


@dataclass(frozen=True)
class Selection:
    """How held-out scores choose among candidates.

    Attributes:
        evidence: the standard errors by which a candidate must beat the first, which is the simplest.
        slack: candidates and penalties within this many standard errors of the best count as tied.
        self_share: how much of each residual's product with itself a projected score keeps. None is unbiased, and all
            is the paper's score. A little breaks ties against large wiggles, and leans slightly towards regression.
    """

    evidence: float = 0.0
    slack: float = 1.0
    self_share: float = 0.25


@dataclass(frozen=True)
class Trial:
    """A candidate at its best penalty, with each row's held-out loss and the variance of its fit across folds."""

    basis: Basis
    penalty: float
    losses: Array
    coefficients: Array
    instability: float
    instruments: Basis | None = None

    @property
    def score(self) -> float:
        return float(self.losses.mean())


def selection_sample(
    n: int, folds: int, rng: np.random.Generator, groups: ArrayLike | None
) -> tuple[Array, list[slice]]:
    """Rows in random order, and their folds. Rows that share a group share a fold, if there are groups enough."""
    rows = rng.permutation(n)[:SELECTION_ROWS]
    if groups is not None:
        labels, group = np.unique(np.asarray(groups)[rows], return_inverse=True)
        if len(labels) >= folds:
            fold = (rng.permutation(len(labels)) % folds)[group]
            ends = np.cumsum(np.bincount(fold))
            return rows[np.argsort(fold, kind="stable")], list(map(slice, [0, *ends[:-1]], ends))
    edges = np.linspace(0, len(rows), max(min(folds, len(rows) // 2), 1) + 1).astype(int)
    return rows, list(map(slice, edges[:-1], edges[1:]))


def leading_targets(y: Array) -> Array:
    """The targets, or their main directions if there are many, on a scale that is free of their units."""
    if y.shape[1] > 1:
        left, values, _ = np.linalg.svd(y, full_matrices=False)
        count = min(max(int((values > 1e-9 * values[0]).sum()), 1), SELECTION_TARGETS)
        y = left[:, :count] * values[:count]
    return y / (np.sqrt((y**2).sum(axis=1).mean()) or 1.0)


def cross_validate(
    basis: Basis,
    features: Array,
    y: Array,
    folds: list[slice],
    penalties: Sequence[float],
    normal_equations: Callable[[int], tuple[Array, Array]],
    loss: Callable[[slice, Array], Array],
    slack: float = 0.0,
) -> Trial:
    """Fit without each fold and score on it.

    ``normal_equations(k)`` gives the Gram matrix and the moment without fold k. ``loss(rows, residuals)`` maps
    (rows, columns) residuals to losses of that shape. The largest penalty within ``slack`` standard errors of the
    best is taken.
    """
    losses = []
    paths = []
    for k, rows in enumerate(folds):
        held_out = rows.stop - rows.start
        paths.append(ridge_path(*normal_equations(k), basis.trend, penalties, max(len(y) - held_out, 1)))
        residuals = np.tile(y[rows], len(penalties)) - features[rows] @ np.hstack(list(paths[-1]))
        losses.append(loss(rows, residuals).reshape(held_out, len(penalties), -1).sum(axis=2))
    table = np.concatenate(losses)
    best = np.flatnonzero(near_best(table, slack))[-1]
    fits = np.array(paths)[:, best]
    instability = float((features[:2000] @ fits).var(axis=0).mean())
    return Trial(basis, penalties[best], table[:, best], fits.mean(axis=0), instability)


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


def choose(trials: list[Trial], selection: Selection) -> Trial:
    """The winner.

    The first trial, the simplest, wins unless another beats it by ``evidence`` standard errors. Otherwise the
    steadiest wins among those within ``slack`` standard errors of the best.
    """
    losses = np.column_stack([trial.losses for trial in trials])
    gains = losses[:, :1] - losses
    stderrs = gains.std(axis=0) / np.sqrt(len(losses))
    better = np.flatnonzero(gains.mean(axis=0) > selection.evidence * stderrs + 1e-10)
    finalists = better[near_best(losses[:, better], selection.slack)] if len(better) else [0]
    return min((trials[index] for index in finalists), key=lambda trial: round(trial.instability, 12))


def record(trials: list[Trial], winner: Trial) -> list[Tried]:
    stderrs = [(t.losses - trials[0].losses).std() / np.sqrt(len(t.losses)) for t in trials]
    return [
        {"basis": t.basis.name, "penalty": t.penalty, "loss": t.score, "stderr": float(stderr), "chosen": t is winner}
        for t, stderr in zip(trials, stderrs, strict=True)
    ]
