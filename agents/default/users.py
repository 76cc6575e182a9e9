"""A user's own agents as candidates. See "Candidates" in docs/method.md."""

from __future__ import annotations

import copy
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.base import AHEAD, ON_EVIDENCE, Candidate
from agents.models.evidence import Evidence
from agents.models.proposal import Proposal, Weighed
from confounded_envs import Dataset, History
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array


class Learner(Protocol):
    def fit(self, data: Dataset) -> object: ...

    def act(self, history: History) -> Array: ...


@saveable
@dataclass(frozen=True)
class UsersAgent(Proposal):
    """It gives actions and no values. So its worth is its chance of an action, and the likeliest is taken."""

    agent: Learner
    n_actions: int
    reads_advice: bool
    charges_overrides = True
    has_gains = False
    reads_past = True

    @classmethod
    def fit(cls, unfitted: Learner, evidence: Evidence, aim: Aim) -> UsersAgent:
        agent = copy.deepcopy(unfitted)
        agent.fit(evidence.data if evidence.sequential else evidence.earned(aim))
        return cls(agent, evidence.data.n_actions, aim.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        chances = cases.by_step(lambda history: action_probabilities(self.agent, history, self.n_actions))
        return Weighed.over(self.base(cases.rows.advice), chances, chances)

    def describe(self) -> dict[str, object]:
        return {"model": f"your {type(self.agent).__name__}"}


def check_candidates(agents: object) -> tuple[Learner, ...]:
    if not isinstance(agents, (list, tuple)):
        raise TypeError(f"candidates takes a list of agents, not a {type(agents).__name__}")
    for agent in agents:
        if isinstance(agent, type):
            raise TypeError(f"candidates takes agents and not classes: write {agent.__name__}()")
        if not all(callable(getattr(agent, name, None)) for name in ("fit", "act")):
            raise TypeError(f"a candidate needs fit(data) and act(history), and a {type(agent).__name__} lacks them")
    return tuple(agents)


def users_agents(agents: tuple[Learner, ...], is_sequential: bool) -> list[Candidate]:
    """Each is named after its class. Over several steps one can stray from the log, so it needs a clearer lead."""
    lead = ON_EVIDENCE if is_sequential else AHEAD
    seen = Counter[str]()
    found = []
    for agent in agents:
        name = f"your {type(agent).__name__}"
        seen[name] += 1
        name += f" {seen[name]}" if seen[name] > 1 else ""
        found.append(Candidate(name, partial(UsersAgent.fit, agent), lead, is_users=True))
    return found
