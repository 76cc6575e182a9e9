"""Rows that are spread like a table's, and are nobody's. See "What a saved policy holds" in docs/learners.md."""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr, ndtri

from agents.regression.cells import CROWD, MAX_LEVELS, is_discrete
from confounded_envs.support import Array

SUMMARISED_ROWS = 3000
MAX_SLICES = 20


def synthetic_rows(X: Array, count: int, levels: int = MAX_LEVELS) -> Array:
    """Draws from a Gaussian copula. They depend on X only through each column's law and the ranks' correlations.

    A column of at most so many ``levels`` keeps its values.
    """
    rng = np.random.default_rng(0)
    X = X[rng.permutation(len(X))[:SUMMARISED_ROWS]]
    scores = ndtri((stats.rankdata(X, axis=0) - 0.5) / len(X))
    scores -= scores.mean(axis=0)
    scores /= scores.std(axis=0) + 1e-12
    _, spreads, axes = np.linalg.svd(scores / np.sqrt(len(X)), full_matrices=False)
    draws = (rng.standard_normal((count, X.shape[1])) @ axes.T * spreads) @ axes
    for column, own in zip(X.T, draws.T, strict=True):
        if is_discrete(column[:, None], levels):
            own[:] = np.quantile(column, ndtr(own), method="inverted_cdf")
        else:
            own[:] = _smooth_quantiles(np.sort(column), own)
    return draws


def _smooth_quantiles(rising: Array, scores: Array) -> Array:
    """At these normal scores. They are linear between the means of slices."""
    slices = min(max(len(rising) // CROWD, 2), MAX_SLICES)
    normal = ndtri((np.arange(len(rising)) + 0.5) / len(rising))
    knots, values = ([part.mean() for part in np.array_split(each, slices)] for each in (normal, rising))
    return np.clip(make_interp_spline(knots, values, k=1)(scores), rising[0], rising[-1])
