"""Bounds how far a few extreme outcomes can move a policy. See "Wild outcomes" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.core.rare_actions import MIN_ROWS
from confounded_envs import Dataset
from confounded_envs.support import counted, warn

MOST_SHARE = 0.1  # The most that one outcome's square may be, as a share of the sum of the ordinary ones' squares.
LEAST_REACH = 8.0  # Standard deviations, so that a small log keeps its tails.


def with_capped_outcomes(data: Dataset) -> Dataset:
    """Fewer rows than could teach an action's effect must not outweigh all the others.

    They may be slips of the pen or real, so they still count, as very large. The cap grows as the root of the rows.
    """
    if data.probability is not None or len(data.reward) < 4 * MIN_ROWS:
        return data
    centre = np.median(data.reward)
    distance = np.abs(data.reward - centre)
    ordinary = np.partition(distance, -MIN_ROWS)[: 1 - MIN_ROWS]
    spread = np.sqrt(np.mean(ordinary**2))
    reach = max(spread * max(LEAST_REACH, np.sqrt(MOST_SHARE * len(ordinary))), ordinary.max())
    is_wild = distance > reach
    if not spread or not is_wild.any():
        return data
    sign = -1 if data.schema.minimize else 1
    wild = ", ".join(f"{sign * value:g}" for value in data.reward[is_wild])
    warn(
        f"{counted(is_wild.sum(), 'outcome')} ({wild}) would outweigh all the others, so the policy is learned with "
        f"outcomes capped at {reach:.3g} from their median. Estimates use them as they are: correct any that is a slip"
    )
    return data.replace(reward=np.where(is_wild, centre + np.sign(data.reward - centre) * reach, data.reward))
