"""Gradient-boosted trees from LightGBM, cross-fitted and kept as text. See "Candidates" in docs/method.md."""

from __future__ import annotations

import importlib
import re
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Protocol

import numpy as np

from agents.core.foreign import is_tree
from agents.core.saving import saveable
from agents.regression.scaling import Scaling
from confounded_envs.support import Array

SETTINGS = {"objective": "l2", "max_depth": 3, "num_leaves": 8, "learning_rate": 0.15, "max_bin": 63}
SETTINGS |= {"min_data_in_leaf": 20, "num_threads": 1, "deterministic": True, "force_col_wise": True, "verbose": -1}
MAX_TREES = 200
PATIENCE = 8  # Trees without a better held-out error, before it stops.


class _Booster(Protocol):
    def predict(self, data: Array, *, num_threads: int) -> Array: ...


def _lightgbm() -> ModuleType:
    try:
        return importlib.import_module("lightgbm")
    except OSError as error:
        raise ImportError(
            "LightGBM needs the system's OpenMP library. Install it with `apt-get install libgomp1`, or on a Mac with "
            f"`brew install libomp` ({error})"
        ) from error


@lru_cache(maxsize=64)
def _booster(text: str) -> _Booster:
    """Without the trees' sizes LightGBM reads them on one thread. More would hang in a fork, as OpenMP's do."""
    _check_trees(text)
    return _lightgbm().Booster(model_str=re.sub(r"^tree_sizes=.*\n", "", text, flags=re.MULTILINE))


def _check_trees(text: str) -> None:
    """LightGBM follows the indices in a saved model without checking them. A negative child is a leaf."""

    def rows(name: str) -> list[Array]:
        return [np.array(line.split(), dtype=float) for line in re.findall(rf"^{name}=(.*)$", text, re.MULTILINE)]

    columns = int(rows("max_feature_idx")[0][0]) + 1
    names = ("left_child", "right_child", "split_feature", "leaf_value")
    for left, right, column, leaves in zip(*map(rows, names), strict=True):
        nodes = [np.append(np.where(x < 0, len(x) - 1 - x, x), 0 * leaves) for x in (left, right)]
        is_split = np.arange(len(left) + len(leaves)) < len(left)
        if not is_tree(nodes[0], nodes[1], np.append(column, 0 * leaves), is_split, columns):
            raise ValueError("a boosted tree points outside itself")


def _rounded(values: Array) -> Array:
    """A split can turn on the last digits, which a change of units disturbs."""
    return values.round(5)


@saveable
@dataclass(frozen=True)
class BoostedTrees:
    """One model without each fold. A new row gets their mean."""

    models: list[str]
    scale: float
    scaling: Scaling

    @classmethod
    def cross_fit(cls, X: Array, y: Array, weight: Array, fold: Array) -> tuple[BoostedTrees, Array]:
        """The trees, stopped where the folds' mean error is least, and each row's prediction from the other folds."""
        lightgbm = _lightgbm()
        scale = float(np.sqrt(np.average(y**2, weights=weight))) or 1.0
        scaling = Scaling.fit(X)
        X = _rounded(scaling(X))
        y = _rounded(y / scale)
        splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]
        rows = lightgbm.Dataset(X, y, weight=_rounded(weight / weight.mean()), params={"feature_pre_filter": False})
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        found = lightgbm.cv(SETTINGS, rows, MAX_TREES, splits, callbacks=[stop], return_cvbooster=True)
        folds = found["cvbooster"]
        models = [each.model_to_string(num_iteration=folds.best_iteration) for each in folds.boosters]
        held_out = np.empty(len(y))
        for text, (_, own) in zip(models, splits, strict=True):
            held_out[own] = _booster(text).predict(X[own], num_threads=1)
        return cls(models, scale, scaling), scale * held_out

    def predict(self, X: Array) -> Array:
        X = _rounded(self.scaling(X))
        each = [_booster(text).predict(X, num_threads=1) for text in self.models]
        return self.scale * np.mean(each, axis=0)
