"""A user's scikit-learn regressor in a saved file. skops stores it, and only the names below are trusted."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from confounded_envs.support import Array

LOSSES = "HalfSquaredError AbsoluteError PinballLoss HuberLoss HalfPoissonLoss HalfGammaLoss HalfTweedieLoss"
LOSSES += " HalfTweedieLossIdentity"
METRICS = "Euclidean SEuclidean Manhattan Chebyshev Minkowski Mahalanobis Hamming Canberra BrayCurtis Haversine"
#: By module: holders of data, and pure functions of arrays, that skops does not trust by itself.
NAMES = {
    "numpy": "dtype",
    "scipy.interpolate._bsplines": "BSpline",
    "scipy._lib.array_api_compat.numpy._aliases": "asarray",
    "scipy._external.array_api_compat.numpy._aliases": "asarray",
    "sklearn._loss.loss": LOSSES,
    "sklearn._loss._loss": " ".join(f"Cy{name}" for name in LOSSES.split()),
    "sklearn._loss.link": "Interval IdentityLink LogLink",
    "sklearn.ensemble._hist_gradient_boosting.binning": "_BinMapper",
    "sklearn.ensemble._hist_gradient_boosting.predictor": "TreePredictor",
    "sklearn.feature_selection._univariate_selection": "f_regression r_regression",
    "sklearn.gaussian_process.kernels": "CompoundKernel Sum Product Exponentiation ConstantKernel WhiteKernel RBF "
    "Matern RationalQuadratic ExpSineSquared DotProduct PairwiseKernel",
    "sklearn.metrics._dist_metrics": " ".join(f"{x}Distance{bits}" for x in METRICS.split() for bits in (32, 64)),
    "sklearn.metrics._regression": "r2_score mean_squared_error root_mean_squared_error mean_absolute_error "
    "median_absolute_error explained_variance_score",
    "sklearn.metrics._scorer": "_Scorer _PassthroughScorer",
    "sklearn.model_selection._split": "KFold RepeatedKFold ShuffleSplit TimeSeriesSplit LeaveOneOut",
    "sklearn.neighbors._ball_tree": "BallTree",
    "sklearn.neighbors._kd_tree": "KDTree",
    "sklearn.neural_network._stochastic_optimizers": "AdamOptimizer SGDOptimizer",
    "sklearn.tree._tree": "Tree",
    "sklearn.utils._bunch": "Bunch",
}
TRUSTED = frozenset(f"{module}.{name}" for module, names in NAMES.items() for name in names.split())


def dumped(value: object) -> bytes:
    if any(type(part).__name__ == "FrozenEstimator" for _, part in parts_of(value)):
        raise ValueError("cannot save a FrozenEstimator, which may hold the rows that it was fitted on: unfreeze it")
    try:
        content = _skops().dumps(value)
        _trusted_in(content)
    except Exception as error:  # skops may raise anything at an object that it does not know.
        raise ValueError(f"cannot save a {type(value).__name__}, because loading it would run code: {error}") from error
    return content


def loaded(content: bytes) -> Any:
    value = _skops().loads(content, trusted=_trusted_in(content))
    for owner, part in parts_of(value):
        if not _is_sound(owner, part):
            raise ValueError(f"the file is damaged: a {type(part).__name__} in it points outside itself")
    return value


def _trusted_in(content: bytes) -> list[str]:
    names = _skops().get_untrusted_types(data=content)
    if foreign := [name for name in names if name not in TRUSTED]:
        raise ValueError(
            f"only this package's parts and scikit-learn's estimators are stored, not {', '.join(foreign)}"
        )
    return list(names)


def parts_of(value: object, owner: object = None, seen: set[int] | None = None) -> Iterator[tuple[object, Any]]:
    """Everything within it, after the nearest estimator that holds each."""
    seen = set() if seen is None else seen
    if id(value) in seen or isinstance(value, (type, str, int, float)):
        return
    seen.add(id(value))
    yield owner, value
    inside: Iterable[object] = vars(value).values() if hasattr(value, "__dict__") else ()
    if isinstance(value, dict):
        inside = value.values()
    elif isinstance(value, (list, tuple)):
        inside = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        inside = value.ravel()
    for part in inside:
        yield from parts_of(part, value if hasattr(value, "n_features_in_") else owner, seen)


def _is_sound(owner: object, part: Any) -> bool:
    """Compiled code follows these indices without checking them."""
    kind = type(part).__name__
    columns = getattr(owner, "n_features_in_", 0)
    if kind == "Tree":
        if not 0 < part.node_count <= part.capacity:
            return False
        return is_tree(part.children_left, part.children_right, part.feature, part.children_left != -1, columns)
    if kind == "TreePredictor":
        nodes = part.nodes
        is_split = nodes["is_leaf"] == 0
        sets = nodes["bitset_idx"][is_split & (nodes["is_categorical"] > 0)]
        has_sets = (sets < len(part.raw_left_cat_bitsets)).all()
        return has_sets and is_tree(nodes["left"], nodes["right"], nodes["feature_idx"], is_split, columns)
    if kind in ("KDTree", "BallTree"):
        rows, order, nodes, bounds = part.get_arrays()
        spans = np.concatenate([nodes["idx_start"], nodes["idx_end"]])
        has_children = (2 * np.flatnonzero(nodes["is_leaf"] == 0) + 2 < len(nodes)).all()
        is_within = _within(order, len(rows)) and _within(spans, len(order) + 1)
        return bool(is_within and has_children and bounds.shape[1:] == (len(nodes), rows.shape[1]))
    if hasattr(part, "_dual_coef_") and hasattr(part, "support_"):
        count = len(part.support_)
        return part._dual_coef_.shape[-1] == count and len(part.support_vectors_) in (0, count)
    return True


def _within(places: Array, count: int) -> bool:
    return bool(((places >= 0) & (places < count)).all())


def is_tree(left: Array, right: Array, column: Array, is_split: Array, columns: int) -> bool:
    """Whether each split leads to later nodes, and asks about a column that exists."""
    children = np.array([left, right], dtype=np.int64)[:, is_split]
    goes_on = (children > np.flatnonzero(is_split)).all()
    return bool(len(left) and goes_on and _within(children, len(left)) and _within(column[is_split], columns))


def _skops() -> ModuleType:
    """It imports all of scikit-learn, which takes seconds, so only a file that needs it pays."""
    return importlib.import_module("skops.io")
