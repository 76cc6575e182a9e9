"""Checks of the arrays given to ``fit`` and ``predict``."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from agents.core.errors import NotApplicable
from confounded_envs.support import Array

MAX_WIDE_COLUMNS = 1000  # A dense fit takes minutes beyond it, and so few rows cannot determine one.


def as_matrix(name: str, value: ArrayLike, rows: int | None = None) -> Array:
    matrix = np.asarray(value, dtype=float)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or rows not in (None, len(matrix)):
        raise ValueError(f"{name} has shape {matrix.shape}, but must have {rows or 'n'} rows and at most two axes")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has a NaN or an infinity in row {np.argwhere(~np.isfinite(matrix))[0, 0]}")
    return matrix


def check_fit(model: BaseEstimator, X: ArrayLike, y: ArrayLike, instruments: ArrayLike) -> tuple[Array, Array, Array]:
    """Validate the arguments of ``fit``, and record their shapes on the model."""
    X = as_matrix("X", X)
    if not len(X):
        raise NotApplicable(f"{type(model).__name__} needs at least one row")
    targets = as_matrix("y", y, len(X))
    instruments = as_matrix("instruments", instruments, len(X))
    if X.shape[1] > max(len(X), MAX_WIDE_COLUMNS):
        raise NotApplicable(
            f"{X.shape[1]:,} columns on {len(X):,} rows pass {type(model).__name__}'s limit of {MAX_WIDE_COLUMNS:,} "
            "where columns outnumber rows: use SuperAgent, which selects among them"
        )
    model.n_features_in_ = X.shape[1]
    model.target_shape_ = np.shape(y)[1:]
    return X, targets, instruments


def check_predict(model: BaseEstimator, X: ArrayLike) -> Array:
    if not hasattr(model, "n_features_in_"):
        raise ValueError(f"this {type(model).__name__} is not fitted: call fit first")
    X = as_matrix("X", X)
    if X.shape[1] != model.n_features_in_:
        raise ValueError(f"X has {X.shape[1]} columns, but {type(model).__name__} was fitted on {model.n_features_in_}")
    return X
