"""Fits a user's scikit-learn regressor so that it holds none of its rows, and can be saved.

Nearest neighbours and kernel methods predict from their training rows. Such a fit teaches a second copy on synthetic
rows, and that copy stands in for it. So the policy that is judged is the one that is saved.

See "What a saved policy holds" in docs/learners.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, Self, TypeAlias

import numpy as np
from joblib import parallel_config
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, clone

from agents.core.foreign import parts_of
from agents.regression.cells import CROWD, MAX_LEVELS, is_discrete
from agents.regression.synthetic import synthetic_rows
from confounded_envs.support import Array

Matrix: TypeAlias = Array | sparse.csr_array
LEAST_TAUGHT_ROWS = 1000
#: Of a column's standard deviation. A row that went through single precision is still the same row.
SAME_ROW = 1e-4


class Regressor(Protocol):
    def fit(self, X: Array, y: Array) -> Self: ...

    def predict(self, X: Array) -> Array: ...


def fit_without_rows(unfitted: Regressor, X: Array, y: Array, options: dict[str, Array]) -> Regressor:
    """``options`` are further arguments of ``fit``. With ``sample_weight`` the rows are a law, and nobody's."""
    if not _is_scikit_learns(unfitted) or "sample_weight" in options:
        return unfitted.fit(X, y, **options)
    _widen_leaves(unfitted)
    teacher = clone(unfitted).fit(X, y, **options)
    if not (has_small_leaves(teacher) or copies_rows(teacher, X)):
        return teacher
    encoded = [len(values) for _, part in parts_of(teacher) for values in getattr(part, "categories_", ())]
    rows = synthetic_rows(X, max(len(X), LEAST_TAUGHT_ROWS), levels=max([MAX_LEVELS, *encoded]))
    options = {name: np.resize(values, len(rows)) for name, values in options.items()}
    lessons = _lessons(teacher, X, y, rows)
    # A copy smooths what was smoothed already. Adding what it missed makes up for that: Tukey's twicing.
    missed = lessons - np.ravel(clone(unfitted).fit(rows, lessons, **options).predict(rows))
    return unfitted.fit(rows, np.clip(lessons + missed, y.min(), y.max()), **options)


def _is_scikit_learns(part: object) -> bool:
    return isinstance(part, BaseEstimator) and type(part).__module__.startswith("sklearn.")


def _widen_leaves(unfitted: BaseEstimator) -> None:
    """A leaf of one row is that row's outcome."""
    sizes = {name: size for name, size in unfitted.get_params().items() if name.endswith("min_samples_leaf")}
    unfitted.set_params(**{name: CROWD for name, size in sizes.items() if size in range(1, CROWD)})


def _lessons(teacher: Regressor, X: Array, y: Array, rows: Array) -> Array:
    """The teacher's predictions. One that repeats a logged outcome gives way to the mean of the nearest few."""
    lessons = np.ravel(teacher.predict(rows)).astype(float)
    is_copied = np.isin(lessons, y)
    scale = X.std(axis=0) + 1e-12
    nearest = KDTree(X / scale).query(rows[is_copied] / scale, range(1, min(CROWD, len(X)) + 1))[1]
    lessons[is_copied] = y[nearest].mean(axis=1)
    return lessons


def has_small_leaves(fitted: Regressor) -> bool:
    sizes = (part.n_node_samples for _, part in parts_of(fitted) if hasattr(part, "n_node_samples"))
    return any(size.min() < CROWD for size in sizes)


def copies_rows(fitted: Regressor, X: Array) -> bool:
    """Whether any estimator within it keeps numbers for each row of X, or some rows in the form that reaches it."""
    return any(
        _is_by_row(kept, len(X)) or _shares_rows(kept, inputs)
        for estimator, inputs in _inputs_within(fitted, X)
        for kept in vars(estimator).values()
        if isinstance(kept, np.ndarray) or sparse.issparse(kept)
    )


def _inputs_within(fitted: Regressor, X: Array) -> list[tuple[BaseEstimator, Matrix]]:
    """Each estimator, and what it is given while X is predicted: after any scaling, or choice of columns."""
    calls: list[tuple[BaseEstimator, Matrix]] = []

    def recording(estimator: BaseEstimator, method: Callable[..., Matrix]) -> Callable[..., Matrix]:
        def recorded(inputs: Matrix, *arguments: object, **options: object) -> Matrix:
            calls.append((estimator, inputs.copy()))  # A later step may work in place.
            return method(inputs, *arguments, **options)

        return recorded

    estimators = [part for _, part in parts_of(fitted) if _is_scikit_learns(part) and not hasattr(part, "tree_")]
    methods = [(each, name) for each in estimators for name in ("predict", "transform") if hasattr(each, name)]
    for estimator, name in methods:
        setattr(estimator, name, recording(estimator, getattr(estimator, name)))
    with parallel_config(backend="threading"):
        fitted.predict(X.copy())
    for estimator, name in methods:
        delattr(estimator, name)
    return calls


def _is_by_row(kept: Matrix, rows: int) -> bool:
    return bool(kept.shape[:1] == (rows,) and kept.dtype.kind == "f")


def _shares_rows(kept: Matrix, inputs: Matrix) -> bool:
    """Where a row is one number, or has few values, a bound or a coefficient can equal it by chance."""
    width = 1 if inputs.ndim == 1 else inputs.shape[1]
    is_table = kept.shape[1:] == (width,) or (kept.ndim == 1 and width == 1)
    if not (is_table and kept.shape[0] and kept.dtype.kind in "fiu"):
        return False
    kept, inputs = (_dense(each).reshape(-1, width) for each in (kept, inputs))
    scale = inputs.std(axis=0) + 1e-12
    distances = KDTree(kept / scale).query(inputs / scale, distance_upper_bound=SAME_ROW)
    shared = len(np.unique(distances[1][np.isfinite(distances[0])]))
    return shared > (1 if width == 1 or is_discrete(inputs) else 0)


def _dense(table: Matrix) -> Array:
    values = np.asarray(table.toarray() if isinstance(table, sparse.sparray | sparse.spmatrix) else table, dtype=float)
    return np.where(np.isfinite(values), values, 0)
