"""Rows with no outcome are left out. These are the weights by which like rows stand in for them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression

from confounded_envs.support import Array

LEAST_LOST = 10
LOST_PER_COLUMN = 5
LEVEL = 0.05  # Needless weights cost only a little precision.
CROSSED_LEVEL = 0.001  # Losses that are merely curved in a column can pass for a mild crossing.
LEAST_KEPT = 0.05  # So that no row stands for more than 20.


class Losses(NamedTuple):
    """``weight`` is ``None`` if outcomes seem lost wholly at random. ``evenness`` is as in ``Intake``."""

    weight: Array | None
    evenness: float


def losses_of(lost: Array, design: Array, action: Array) -> Losses:
    """From a logistic model of which rows are ``lost``. The ``design`` is all that is recorded besides the action."""
    if not LEAST_LOST <= lost.sum() <= len(lost) - LEAST_LOST:
        return Losses(None, 1.0)
    design = design[:, np.ptp(design, axis=0) > 0]
    design = ((design - design.mean(axis=0)) / design.std(axis=0)).clip(-4, 4)
    links = np.abs((lost - lost.mean()) @ design)
    columns = design.shape[1]
    every_column = design
    design = design[:, np.argsort(-links, kind="stable")[: lost.sum() // LOST_PER_COLUMN]]
    taken = action[:, None] == np.unique(action)[1:]
    without, whole = (_chances_of_keeping(X, lost) for X in (design, np.hstack([design, taken])))
    fits = [np.log(np.where(lost, 1 - kept, kept)).sum() for kept in (1 - lost.mean(), without, whole)]
    evenness = stats.chi2.sf(2 * (fits[2] - fits[1]), max(taken.shape[1], 1))
    predicted = stats.chi2.sf(2 * (fits[2] - fits[0]), max(design.shape[1] + taken.shape[1], 1))
    strongest = 2 * columns * stats.norm.sf(links.max(initial=0) / np.sqrt(lost.sum() * (1 - lost.mean())))
    is_shown = min(evenness, predicted, strongest if columns else 1) < LEVEL / 3
    crossed, crossed_level = _strongest_crossing(lost, whole, every_column, taken)
    if crossed_level < CROSSED_LEVEL:
        whole = _chances_of_keeping(np.column_stack([design, taken, crossed]), lost)
        return Losses(1 / np.maximum(whole, LEAST_KEPT), min(float(evenness), crossed_level))
    return Losses(1 / np.maximum(whole, LEAST_KEPT) if is_shown else None, float(evenness))


def _strongest_crossing(lost: Array, kept: Array, design: Array, taken: Array) -> tuple[Array, float]:
    """The product of an action and a column that best predicts the losses, and its p-value among all of them.

    Each action may lose as many as any other, and yet lose other kinds of case.
    """
    if not design.size or not taken.size:
        return np.zeros(len(lost)), 1.0
    actions = taken - taken.mean(axis=0)
    variances = (actions**2 * (kept * (1 - kept))[:, None]).T @ design**2
    scores = np.abs((actions * (lost - 1 + kept)[:, None]).T @ design) / np.sqrt(variances + 1)
    action, column = np.unravel_index(scores.argmax(), scores.shape)
    return actions[:, action] * design[:, column], float(min(2 * scores.size * stats.norm.sf(scores.max()), 1))


def _chances_of_keeping(X: Array, lost: Array) -> Array:
    if not X.shape[1]:
        return np.full(len(lost), 1 - lost.mean())
    return LogisticRegression(C=10, max_iter=500).fit(X, lost).predict_proba(X)[:, 0].clip(1e-12, 1 - 1e-12)
