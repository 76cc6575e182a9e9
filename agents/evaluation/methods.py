"""Which method of valuing applies, given the data and what the policy reads. See docs/inference.md."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from agents.models.latent.emissions import has_many_levels
from agents.models.latent.model import suits_counts
from agents.ways.catalogue import PROXIES, TRIAL, WAYS, allowed_ways, choose_way, has_roles
from agents.ways.proxies.histories import check_size
from agents.ways.proxies.requirements import require_proxies, suits_operators
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import action_probabilities

PROBED_EPISODES = 2000
#: The proxies that each recursion needs.
RECURSIONS = {"plug_in": ("w", "z"), "q_bridge": ("w", "o0"), "v_bridge": ("o0",)}
METHODS = ("auto", *WAYS, "bounds", "latent", "operators", *RECURSIONS)
FORBIDDEN_INPUTS = {name: {"past", "past Z"} for name in ("plug_in", "doubly_robust", "randomized")}
FORBIDDEN_INPUTS |= {"q_bridge": {"past Z"}, "v_bridge": {"Z", "past Z"}}


def choose_method(data: Dataset, reads: set[str], sensitivity: float | None = None) -> str:
    """``reads`` is what the policies read, as ``inputs_read`` gives it."""
    sequential, sampled, ways = data.lengths.max() > 1, data.probability is None, allowed_ways(data)
    if sensitivity is not None or (ways and not sequential):
        return choose_way(data, sensitivity).method
    memoryless = not reads & FORBIDDEN_INPUTS["plug_in"]
    if ways and ways[0] is TRIAL and memoryless:
        return TRIAL.method
    if sequential and suits_counts(data) and (not memoryless or _counts_suffice(data)):
        return "latent"
    if sequential and sampled and data.advised.all() and suits_operators(data):
        return "operators"
    if data.z.size and data.w.size and memoryless:
        return "doubly_robust" if PROXIES in ways and (data.action == data.recommendation).all() else "plug_in"
    if not data.o0.size or (not data.w.size and any(has_roles(way, data) for way in WAYS.values())):
        return choose_way(data).method
    return "q_bridge" if data.w.size else "v_bridge"


def _counts_suffice(data: Dataset) -> bool:
    """Bridges serve where many levels of U spread the counts thin, or where episodes were cut."""
    return not has_many_levels(data.z, data.w) and not (data.truncated & (data.lengths < data.horizon)).any()


def check_method(method: str, data: Dataset, reads: set[str]) -> None:
    if method == "latent" and not suits_counts(data):
        raise ValueError(
            "the method 'latent' takes an unweighted sample of several steps, with Z, W and few observations"
        )
    if method in RECURSIONS:
        require_proxies(f"the method {method!r}", data, *RECURSIONS[method])
        if data.weight is not None:
            raise ValueError(f"the method {method!r} takes no sampling weights: use 'doubly_robust' or 'operators'")
    if method not in WAYS and method != "bounds" and not data.advised.all():
        raise ValueError(f"the method {method!r} needs the recommendation on every row")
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


def inputs_read(policy: Any, data: Dataset) -> set[str]:
    """Found by shuffling: any of ``"past"`` (observations, recommendations or actions), ``"past Z"`` and ``"Z"``."""
    if getattr(policy, "is_pooled", False):  # It reads no more of the past than the pooled scores do.
        return {"Z"}
    rng = np.random.default_rng(0)
    sample, found = data.select(rng.permutation(len(data))[:PROBED_EPISODES]), set()
    for t in range(sample.lengths.max()):
        history = sample.history(t)
        before, order = action_probabilities(policy, history, data.n_actions), rng.permutation(len(history))
        if not np.allclose(before, action_probabilities(policy, history, data.n_actions)):
            raise ValueError("the policy answers differently when asked twice: a random one must return probabilities")
        for name, fields, steps in (
            ("past", ("observations", "recommendations", "actions"), slice(0, t)),
            ("past Z", ("zs",), slice(0, t)),
            ("Z", ("zs",), slice(t, t + 1)),
        ):
            if name in found:
                continue
            shuffled = {field: getattr(history, field).copy() for field in fields}
            for array in shuffled.values():
                array[:, steps] = array[order, steps]
            if not np.allclose(before, action_probabilities(policy, replace(history, **shuffled), data.n_actions)):
                found.add(name)
    return found
