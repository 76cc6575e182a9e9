"""What a policy reads, which decides the methods that can give its value. See docs/inference.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike, action_probabilities

PROBED_EPISODES = 2000


def inputs_read(policy: PolicyLike, data: Dataset) -> set[str]:
    """Found by shuffling: any of ``"past"`` (observations, recommendations or actions), ``"past Z"`` and ``"Z"``."""
    if getattr(policy, "is_pooled", False):  # It reads no more of the past than the pooled scores do.
        return {"Z"}
    rng = np.random.default_rng(0)
    sample = data.select(rng.permutation(len(data))[:PROBED_EPISODES])
    found = set()
    for t in range(sample.lengths.max()):
        history = sample.history(t)
        before = action_probabilities(policy, history, data.n_actions)
        order = rng.permutation(len(history))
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
