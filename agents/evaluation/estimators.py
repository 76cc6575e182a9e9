"""The methods, and the one place that chooses among them. See "Methods" in docs/method.md."""

from __future__ import annotations

from agents.identification.catalogue import PROXIES, TRIAL
from agents.models.base import Method
from agents.models.counts.scores import LatentCounts
from agents.models.evidence import Evidence
from agents.models.fitted_q.afterstate_scores import AfterstateMethod
from agents.models.fitted_q.scores import PooledQ
from agents.models.one_step.model import OneStep
from agents.models.world.scores import WorldMethod
from agents.paper.estimators.operator_values import Operators
from agents.paper.estimators.recursion import Recursion

#: A report takes the first that suits it, so those that assume least come first.
METHODS: list[Method] = [
    OneStep(),
    PooledQ(TRIAL),
    LatentCounts(),
    WorldMethod(),
    Operators(),
    PooledQ(PROXIES),
    AfterstateMethod(),
    Recursion("plug_in"),
    Recursion("q_bridge"),
    Recursion("v_bridge"),
]
REPORTING = {method.name: method for method in METHODS if method.reports}


def entrants(evidence: Evidence) -> list[Method]:
    """Those whose candidates compete."""
    return evidence.whole.planned(_entrants)


def _entrants(evidence: Evidence) -> list[Method]:
    able = [method for method in METHODS if method.obstacle(evidence) is None]
    suiting = [method for method in able if method.suits(evidence)]
    if all(method.may_withdraw for method in suiting):
        suiting += [method for method in able if not method.may_withdraw][:1]
    return suiting


def judges(evidence: Evidence) -> list[Method]:
    whole = evidence.whole
    heard = [method for method in entrants(whole) if method.judges(whole)]
    return [method for method in heard if method.overrules(whole)] or heard


def overruled(evidence: Evidence) -> list[Method]:
    """The entrants whose assumptions the log refutes."""
    heard = judges(evidence)
    is_refuted = any(method.overrules(evidence.whole) for method in heard)
    return [method for method in entrants(evidence) if is_refuted and method not in heard]


def reporter(evidence: Evidence, reads: set[str]) -> Method | None:
    """The one that gives the value of policies that read these inputs."""
    able = (method for method in REPORTING.values() if method.obstacle(evidence) is None)
    return next((method for method in able if method.suits_report(evidence, reads)), None)
