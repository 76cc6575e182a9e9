"""How often a policy overrides where it goes, which over several steps is not where the log went.

Budgets and the cost of overrides rest on this. See "Limits" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.models.evidence import Evidence
from agents.models.scorer import Timeline
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array


class Charge(NamedTuple):
    """What a policy pays for each override and for each decision, and what that is worth a step later."""

    override: float
    decision: float = 0.0
    discount: float = 1.0

    def at_rows(self, data: Dataset, chances: Array) -> Array:
        """Not yet discounted."""
        return self.override * (1 - chances[np.arange(len(chances)), data.recommendation]) + self.decision


#: From a log, a policy and its (rows, actions) chances in that log, a score for each episode.
#: The scores' mean is what the policy pays in an episode of its own, and their spread gives the error.
Tally = Callable[[Evidence, PolicyLike, Array, Charge], Array]


def tally_as_logged(log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
    """Right for one step, where a policy meets the log's own cases."""
    timeline = Timeline.of_log(log.data, charge.discount)
    return timeline.by_episode(timeline.delay * charge.at_rows(log.data, chances))


def tally_as_rewards(data: Dataset, chances: Array, charge: Charge, value_of: Callable[[Array], Array]) -> Array:
    """By any estimator of a value. ``value_of`` gives the policy's scores in this log, had it other rewards.

    A row's charge depends on its advice, which a reward may not. But it is a lawful reward of the step before.
    """
    paid = charge.at_rows(data, chances)
    next_steps = Timeline.of_log(data, charge.discount).following(paid)
    return paid[data.starts] + (value_of(next_steps) if next_steps.any() else 0)
