"""A mean reward as a sum of random effects: one for each context, and one for each context and level of U."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from agents.regression.cells import cell_grams, cell_sums
from confounded_envs.support import Array, cell_index

SWEEPS = 8  # Of backfitting. Twice as many change next to nothing.


class _Effect:
    """``loadings`` is ones or the rows' beliefs in U, times the weights' roots. Contexts share one variance."""

    def __init__(self, columns: Sequence[Array], length: int, loadings: Array) -> None:
        index = cell_index(np.column_stack([np.zeros(length), *columns]))
        self.rows = index[: len(loadings)]
        self.queries = index[len(loadings) :]
        self.size = index.max() + 1
        self.loadings = loadings
        width = loadings.shape[1]
        self.gram = cell_grams(self.rows, loadings, self.size)
        self.pairs = (self.gram**2).sum() - ((loadings**2).sum(axis=1) ** 2).sum()
        self.coefficients = np.zeros((self.size, width))
        self.fitted = np.zeros(len(loadings))

    def refit(self, residuals: Array) -> Array:
        """The variance comes from the products of the residuals of distinct rows in one context."""
        noise = residuals.var() + 1e-12
        target = residuals + self.fitted
        parts = self.loadings * target[:, None]
        moment = cell_sums(self.rows, parts, self.size)
        variance = max(((moment**2).sum() - (parts**2).sum()) / (self.pairs + 1e-9), 1e-6 * noise)
        ridge = (noise / variance + 1e-6) * np.eye(self.gram.shape[1])
        self.coefficients = np.linalg.solve(self.gram + ridge, moment[..., None])[..., 0]
        self.fitted = (self.coefficients[self.rows] * self.loadings).sum(axis=1)
        return target - self.fitted


def random_effects(y: Array, belief: Array, contexts: Sequence[Sequence[Array]], weight: Array) -> tuple[Array, float]:
    """(queries, levels of U) means, and the residual variance. In each column, the queries follow the rows of y."""
    length = len(contexts[-1][0])
    if not len(y):
        return np.zeros((length, belief.shape[1])), 0.0
    root = np.sqrt(weight)[:, None]
    mean = np.average(y, weights=weight)
    effects = [_Effect(columns, length, loadings) for columns in contexts for loadings in (root, root * belief)]
    residuals = (y - mean) * root[:, 0]
    for _ in range(SWEEPS):
        for effect in effects:
            residuals = effect.refit(residuals)
    means = mean + sum(effect.coefficients[effect.queries] for effect in effects)
    return means, float(residuals.var() / weight.mean())
