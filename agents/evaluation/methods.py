"""The methods of valuing a policy: which one applies, and each episode's score under it."""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.bridges.auto import UndersmoothedBridge
from agents.bridges.per_action import resolve_parts
from agents.core.folds import next_seed
from agents.evaluation.recursion import recursion_scores
from agents.identification.proxies.histories import check_size
from agents.identification.proxies.requirements import all_discrete, require_proxies, warn_of_weak_proxies
from confounded_envs import Dataset
from confounded_envs.support import Array, warn

PROXIES = {"doubly_robust": ("w", "z"), "plug_in": ("w", "z"), "q_bridge": ("w", "o0"), "v_bridge": ("o0",)}
FORBIDDEN_INPUTS = {"plug_in": {"past", "past Z"}, "q_bridge": {"past Z"}, "v_bridge": {"Z", "past Z"}}


def choose_method(data: Dataset, reads: set[str]) -> str:
    if data.z.shape[1] and data.w.shape[1] and not reads & FORBIDDEN_INPUTS["plug_in"]:
        return "doubly_robust" if data.lengths.max() == 1 and data.probability is None else "plug_in"
    return "q_bridge" if data.w.shape[1] else "v_bridge"


def check_method(method: str, data: Dataset, reads: set[str]) -> None:
    require_proxies(f"the method {method!r}", data, *PROXIES[method])
    if method == "doubly_robust" and (data.lengths.max() > 1 or data.probability is not None):
        raise ValueError("the doubly robust value takes a sample of one-step episodes: use method='plug_in'")
    if forbidden := reads & FORBIDDEN_INPUTS.get(method, set()):
        raise ValueError(
            f"this policy reads the {' and the '.join(sorted(forbidden))}, which {method!r} cannot allow for"
        )
    if method.endswith("_bridge"):
        check_size(
            f"the method {method!r}", data, "With Z, W and a memoryless U, the method 'plug_in' has no such limit"
        )
    if method == "v_bridge" and (data.action != data.recommendation).any():
        raise ValueError("V-bridges need a log in which the recommendation was always followed")
    if data.truncated.any():
        warn("some episodes were cut short, so the value covers only the steps that they could last")


def recursive_scores(
    rivals: dict[str, list[Any]], data: Dataset, fold: Array, method: str, bridge: Any, rng: np.random.Generator
) -> dict[str, Array]:
    """Each policy's score on each episode, by a recursion of bridges. ``rivals[name][k]`` has not seen fold k."""
    tabular = data.probability is not None or (method.endswith("_bridge") and all_discrete(data))
    if bridge is None and not tabular:
        bridge = UndersmoothedBridge(seed=None)
    bridge = resolve_parts(bridge, None, data, tabular)[0]
    scores = {name: np.empty(len(data)) for name in rivals}
    for k in range(fold.max() + 1):
        part, seed = data.select(fold == k), next_seed(rng)
        for name, copies in rivals.items():
            scores[name][fold == k] = recursion_scores(copies[k], part, method, bridge, np.random.default_rng(seed))
    return scores


def warn_if_weak(method: str, data: Dataset) -> None:
    first = data.starts
    if method == "v_bridge":
        warn_of_weak_proxies(data, data.observation[first], data.o0, data.o0[:, :0], first)
    elif method == "q_bridge":
        warn_of_weak_proxies(data, data.w[first], np.hstack([data.o0, data.z[first]]), data.observation[first], first)
    else:
        warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data.action)))
