"""Agents as arrays and JSON.

A file names classes only from the list below, and sets their attributes without calling anything. A user's
scikit-learn regressor is stored by skops, which has the same property. Class and attribute names are the format:
renaming one needs a new version and a migration.
"""

from __future__ import annotations

import importlib
import math
import zipfile
from functools import cache
from typing import Any

import numpy as np

from agents.base import Agent
from confounded_envs._common import Array
from confounded_envs._storage import PathLike, read_archive, write_archive

FORMAT_VERSION = 1
SAVED_CLASSES = {
    "agents.bridges.auto": "AutoBridge",
    "agents.bridges.features": "Basis Gaussians Indicators OnColumns Products Scaling Splines",
    "agents.bridges.kernel": "KernelBridge",
    "agents.bridges.neural": "NeuralBridge",
    "agents.bridges.sieve": "SieveBridge",
    "agents.bridges.tabular": "TabularBridge",
    "agents.learners.baselines": "BehaviorCloning FollowRecommendation NaiveFQI RandomPolicy",
    "agents.learners.fqi": "ProximalBandit ProximalFQI Step",
    "agents.learners.history_fqi": "ProximalHistoryFQI",
    "agents.learners.latent_class": "LatentClassAgent",
    "agents.learners.mixture": "Factor",
    "agents.learners.planner": "OperatorPlanner",
    "agents.learners.steps": "ActionBridges Rule",
    "agents.learners.super_agent": "SuperAgent",
    "agents.projections": "AutoProjection CellMeans Projected",
    "agents.provenance": "Fingerprint",
    "agents.sb3": "OfflineDQN",
    "confounded_envs.data.schema": "Column Schema",
    "confounded_envs.oracles.planning": "BeliefModel BeliefPlan",
}
#: Plain data holders inside scikit-learn's estimators that skops does not list.
TRUSTED_PREFIXES = (
    "numpy.dtype",
    "scipy.interpolate._bsplines.BSpline",
    "sklearn._loss.",
    "sklearn.ensemble._hist_gradient_boosting.",
    "sklearn.gaussian_process.kernels.",
    "sklearn.metrics._dist_metrics.",
    "sklearn.neighbors._ball_tree.",
    "sklearn.neighbors._kd_tree.",
    "sklearn.neural_network._stochastic_optimizers.",
    "sklearn.tree._tree.Tree",
)


@cache
def _classes() -> dict[str, type]:
    modules = {module: importlib.import_module(module) for module in SAVED_CLASSES}
    return {name: getattr(modules[module], name) for module, names in SAVED_CLASSES.items() for name in names.split()}


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if _classes().get(type(value).__name__) is type(value):
        return {"class": type(value).__name__, "state": _encode(vars(value), arrays)}
    import skops.io

    try:
        content = skops.io.dumps(value)
        _trusted_types(content)
    except Exception as error:
        raise ValueError(f"cannot save a {type(value).__name__}, because loading it would run code: {error}") from error
    return {"sklearn": _encode(np.frombuffer(content, dtype=np.uint8), arrays)}


def _trusted_types(content: bytes) -> list[str]:
    import skops.io

    names = skops.io.get_untrusted_types(data=content)
    if foreign := [name for name in names if not name.startswith(TRUSTED_PREFIXES)]:
        raise ValueError(
            f"only this package's parts and scikit-learn's estimators are stored, not {', '.join(foreign)}"
        )
    return list(names)


def _decode(saved: Any, arrays: dict[str, Array]) -> Any:
    match saved:
        case list():
            return [_decode(item, arrays) for item in saved]
        case {"float": text}:
            return float(text)
        case {"array": name}:
            return arrays[name]
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case {"dict": items}:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case {"class": name, "state": state}:
            value: Any = object.__new__(_classes()[name])
            vars(value).update(_decode(state, arrays))
            return value
        case {"sklearn": array}:
            import skops.io

            content = _decode(array, arrays).tobytes()
            return skops.io.loads(content, trusted=_trusted_types(content))
    return saved


def save(agent: Agent, path: PathLike) -> None:
    arrays: dict[str, Array] = {}
    write_archive(path, "policy", FORMAT_VERSION, _encode(agent, arrays), arrays)


def load(path: PathLike) -> Agent:
    """Read an agent that ``agent.save`` wrote. No code in the file is run."""
    content, arrays = read_archive(path, "policy", FORMAT_VERSION)
    try:
        agent = _decode(content, arrays)
    except (KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or names something unknown: {error}") from error
    if not isinstance(agent, Agent):
        raise ValueError(f"{path} does not hold an agent")
    return agent
