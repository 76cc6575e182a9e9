"""The public learners as candidates, for the data that the others cannot use.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agents.baselines.latent_class import LatentClassAgent
from agents.core.cases import Cases
from agents.core.inputs import dummies
from agents.core.saving import saveable
from agents.evaluation.estimators import entrants
from agents.identification.catalogue import PROXIES
from agents.identification.proxies.requirements import all_discrete, suits_operators
from agents.models.evidence import Evidence
from agents.models.one_step.averaging import has_model
from agents.models.proposal import FINITE, NUMERIC, UNLESS_REFUTED, Candidate, Proposal, Weighed
from agents.paper.learners.fqi import ProximalFQI
from agents.paper.learners.history_fqi import ProximalHistoryFQI
from agents.paper.learners.planner import OperatorPlanner
from agents.regression.cells import is_discrete
from agents.regression.strength import proxy_strength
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
    return not any(method.candidates for method in entrants(evidence) if not method.may_withdraw)


def _suits_operators(evidence: Evidence) -> bool:
    return evidence.is_finite and suits_operators(evidence.finite.data)


def _only_operators(evidence: Evidence) -> bool:
    unidentified = evidence.request.way is None or evidence.sequential
    return _is_alone(evidence) and unidentified and _suits_operators(evidence)


def _operators_too(evidence: Evidence) -> bool:
    data = evidence.data
    has_roles = data.z.size and data.w.size and data.advised.all()
    if _is_alone(evidence) or not (evidence.sequential and has_roles and _suits_operators(evidence)):
        return False
    return is_discrete(evidence.finite.data.observation, FEW_STATES)


def _only_histories(evidence: Evidence) -> bool:
    return evidence.request.way is None and not _only_operators(evidence)


def _only_steps(evidence: Evidence) -> bool:
    return _is_alone(evidence) and evidence.request.way is PROXIES and not _only_operators(evidence)


def _weak_cells(evidence: Evidence) -> bool:
    """A likelihood also learns U from the advice and the reward, so it can do with proxies too weak for a bridge."""
    data = evidence.data
    suits = has_model(evidence) and evidence.request.way is PROXIES and all_discrete(data)
    return suits and bool(PROXIES.scrutiny.weak_actions(data).any())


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


_planner = _from(OperatorPlanner)
CANDIDATES = [
    Candidate(
        "latent classes", _from(LatentClassAgent), UNLESS_REFUTED, _weak_cells, needs_strength=False, objection=_idle_w
    ),
    Candidate("operators", _planner, UNLESS_REFUTED, _only_operators, FINITE, needs_strength=False),
    Candidate("operators", _planner, applies=_operators_too, view=FINITE, objection=_ignores_costs),
    Candidate("history FQI", _from(ProximalHistoryFQI), UNLESS_REFUTED, _only_histories, NUMERIC),
    Candidate("stepwise FQI", _from(ProximalFQI, shrink=True), UNLESS_REFUTED, _only_steps, NUMERIC),
]
