"""A trial whose arm was drawn once cannot value a policy that changes arms."""

from __future__ import annotations

import numpy as np

from agents.agent.base import Agent
from agents.core.errors import NotApplicable
from agents.models.estimator import logged_chances
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.tables.switches import Design, design_of


def refuse_switching(policy: PolicyLike, data: Dataset) -> None:
    """A policy may keep to its own first choice, or to the arm that an episode had."""
    is_one_decision = isinstance(policy, Agent) and (policy.holds_arm_ or not hasattr(policy, "schema_"))
    if is_one_decision or design_of(data) is not Design.DRAWN_ONCE:
        return
    chances = logged_chances(policy, data)
    later = np.flatnonzero(data.t > 0)
    keeps_own = np.allclose(chances, chances[data.starts][data.episode])
    if not (keeps_own or np.allclose(chances[later, data.action[later - 1]], 1)):
        raise NotApplicable("the trial drew each arm once, so it cannot value a policy that changes arms")
