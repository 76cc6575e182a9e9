"""The public learners as candidates, for the data that the others cannot use.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.inputs import dummies
from agents.core.saving import saveable
from agents.evaluation.doubts import weak_actions
from agents.learners.default.candidates.base import UNLESS_REFUTED, Candidate, Proposal, Weighed
from agents.learners.default.evidence import Evidence
from agents.learners.discrete.latent_class import LatentClassAgent
from agents.learners.discrete.planner import OperatorPlanner
from agents.learners.paper.fqi import ProximalFQI
from agents.learners.paper.history_fqi import ProximalHistoryFQI
from agents.models.strength import proxy_strength
from agents.regression.cells import is_discrete
from agents.ways.catalogue import PROXIES
from agents.ways.proxies.requirements import all_discrete, suits_operators
from confounded_envs.support import one_hot

FEW_STATES = 6  # With more, the operators' many entries are far noisier than counts.


@saveable
@dataclass(frozen=True)
class AgentValues(Proposal):
    """The agent's ``_values_at`` gives (episodes, actions), with minus infinity for one that it would never take."""

    agent: Any
    reads_advice: bool

    @classmethod
    def fit(cls, make: Callable[..., Any], evidence: Evidence) -> AgentValues:
        request = evidence.request
        agent = make(use_recommendation=request.reads_advice, use_z=request.use_z, seed=evidence.seed)
        return cls(agent.fit(evidence.earned), request.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        values = cases.by_step(self.agent._values_at)
        return Weighed.over(self.base(cases.rows.advice), values, values)

    def describe(self) -> dict[str, Any]:
        return {"model": type(self.agent).__name__, **self.agent._settled()}

    @property
    def reads_past(self) -> bool:
        return self.agent._reads_past


def _is_alone(evidence: Evidence) -> bool:
    return not (evidence.has_model or evidence.has_latent or evidence.has_design)


def _only_operators(evidence: Evidence) -> bool:
    unidentified = evidence.request.way is None or evidence.sequential
    return _is_alone(evidence) and unidentified and suits_operators(evidence.data)


def _operators_too(evidence: Evidence) -> bool:
    data = evidence.data
    return evidence.has_latent and suits_operators(data) and is_discrete(data.observation, FEW_STATES)


def _only_histories(evidence: Evidence) -> bool:
    return evidence.request.way is None and not _only_operators(evidence)


def _only_steps(evidence: Evidence) -> bool:
    return _is_alone(evidence) and evidence.request.way is PROXIES and not _only_operators(evidence)


def _weak_cells(evidence: Evidence) -> bool:
    """A likelihood also learns U from the advice and the reward, so it can do with proxies too weak for a bridge."""
    data = evidence.data
    suits = evidence.has_model and evidence.request.way is PROXIES and all_discrete(data)
    return suits and bool(weak_actions(PROXIES.method, data).any())


def _idle_w(evidence: Evidence) -> str | None:
    """Classes that W does not reflect would come from the shape of the rewards alone, and need not be U."""
    data = evidence.data
    rewards = one_hot(data.action, data.n_actions) * data.reward[:, None]
    signs_of_u = np.hstack([data.z, dummies(data.recommendation, data.n_actions), rewards])
    shows_u = proxy_strength(data.w, signs_of_u, data.observation).rank > 0
    return None if shows_u else "W is not related to Z, the advice or the reward, so it shows no hidden classes"


def _ignores_costs(evidence: Evidence) -> str | None:
    return "its plan does not count the cost of later overrides" if evidence.request.costs.override else None


def _from(learner: Callable[..., Any], **settings: Any) -> Callable[[Evidence], AgentValues]:
    return partial(AgentValues.fit, partial(learner, **settings))


CANDIDATES = [
    Candidate(
        "latent classes", _weak_cells, _from(LatentClassAgent), UNLESS_REFUTED, needs_strength=False, objection=_idle_w
    ),
    Candidate("operators", _only_operators, _from(OperatorPlanner), UNLESS_REFUTED, needs_strength=False),
    Candidate("operators", _operators_too, _from(OperatorPlanner), objection=_ignores_costs),
    Candidate("history FQI", _only_histories, _from(ProximalHistoryFQI), UNLESS_REFUTED),
    Candidate("stepwise FQI", _only_steps, _from(ProximalFQI, shrink=True), UNLESS_REFUTED),
]
