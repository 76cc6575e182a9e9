"""Which kinds of override are shown to gain.

A kind is a pair (advice c, action a). Holm's method tests them all at once: the chance of keeping any kind that loses
on average is at most one less the confidence.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from confounded_envs import Dataset
from confounded_envs.support import Array, check_range

MIN_GROUP = 20


def check_confidence(confidence: float, use_recommendation: bool, data: Dataset) -> None:
    check_range("confidence", confidence, 0.5, 0.999999)
    if not use_recommendation:
        raise ValueError("confidence falls back on the recommendation, so it needs use_recommendation=True")
    if data.probability is not None or (data.action != data.recommendation).any():
        raise ValueError("confidence needs a sample in which the recommendation was always followed")


def established_kinds(
    test: Callable[[Array, int, float], bool], data: Dataset, proposed: Array, confidence: float
) -> Array:
    """``[recommendation, action]``. The policy that ``proposed`` these actions must not have seen ``data``."""
    accepted = np.zeros((data.n_actions, data.n_actions), dtype=bool)
    groups = {
        (advice, action): (data.recommendation == advice) & (proposed == action)
        for advice, action in np.unique(np.column_stack([data.recommendation, proposed]), axis=0)
        if advice != action
    }
    waiting = [kind for kind, group in groups.items() if group.sum() >= MIN_GROUP]
    while passed := [kind for kind in waiting if test(groups[kind], kind[1], (1 - confidence) / len(waiting))]:
        for kind in passed:
            accepted[kind] = True
            waiting.remove(kind)
    return accepted
