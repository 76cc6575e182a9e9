"""The public learners as candidates, for the data that the others cannot use.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from agents.baselines.latent_class import LatentClassAgent
from agents.core.cases import Cases
from agents.core.errors import NotApplicable
from agents.core.inputs import dummies
from agents.core.saving import saveable
from agents.default.cautious_operators import CautiousOperators
from agents.evaluation.estimators import recursion_for
from agents.identification.proxies.requirements import all_discrete
from agents.models.aim import Aim
from agents.models.base import AHEAD, ON_EVIDENCE, UNLESS_REFUTED, Candidate, Judge, Judged, Model, net_of_overrides
from agents.models.evidence import Evidence
from agents.models.one_step.model import is_one_step
from agents.models.proposal import Proposal, Weighed
from agents.models.tally import Charge, tally_as_logged
from agents.paper.bridges.auto import UndersmoothedBridge
from agents.paper.estimators.operator_values import OperatorScorer, has_operators, tally_by_operators
from agents.paper.estimators.recursion import Recursion, recursion_scores
from agents.paper.learners.fqi import ProximalFQI
from agents.paper.learners.history_fqi import ProximalHistoryFQI
from agents.paper.learners.planner import OperatorPlanner
from agents.regression.strength import proxy_strength
from confounded_envs.rollouts.policy import PolicyLike, follow
from confounded_envs.support import Array, one_hot

Valuing = LatentClassAgent | OperatorPlanner | ProximalFQI | ProximalHistoryFQI


@saveable
@dataclass(frozen=True)
class AgentValues(Proposal):
    """The agent's ``_values_at`` gives (episodes, actions), with minus infinity for one that it would never take."""

    agent: Valuing
    reads_advice: bool

    @classmethod
    def fit(cls, make: Callable[..., Valuing], evidence: Evidence, aim: Aim) -> AgentValues:
        agent = make(use_recommendation=aim.reads_advice, use_z=aim.use_z, seed=evidence.seed)
        return cls(agent.fit(evidence.earned(aim)), aim.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        values = cases.by_step(self.agent._values_at)
        weighed = Weighed.over(self.base(cases.rows.advice), values, values)
        if getattr(self.agent, "keeps_advice_", False):
            return weighed.without(one_hot(cases.rows.advice, self.agent.n_actions_) == 0)
        return weighed

    def describe(self) -> dict[str, object]:
        return {"model": type(self.agent).__name__, **self.agent._settled()}

    @property
    def reads_past(self) -> bool:
        return self.agent._reads_past


class PapersAlgorithms(Model):
    """For a log that no other model can use, such as one with O_0 in place of Z, or exact frequencies."""

    name = "the paper's algorithms"

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        if has_operators(log) and (log.way is None or log.sequential):
            candidate = partial(Candidate, view=attrgetter("finite"), needs_strength=False)
            bold = candidate("operators", partial(AgentValues.fit, OperatorPlanner), ON_EVIDENCE)
            cautious = candidate("cautious operators", CautiousOperators.fit, UNLESS_REFUTED)
            return [cautious, bold] if aim.reads_advice and log.is_sample else [bold]
        if log.way is None:
            plan = partial(AgentValues.fit, ProximalHistoryFQI)
            return [Candidate("history FQI", plan, AHEAD, attrgetter("numeric"))]
        plan = partial(AgentValues.fit, partial(ProximalFQI, shrink=True))
        return [Candidate("stepwise FQI", plan, UNLESS_REFUTED, attrgetter("numeric"))]

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        scores = _papers_scores(held_out, aim)
        following = scores(follow)
        return [net_of_overrides(lambda policy: Judged(scores(policy) - following), held_out, aim, self.tally)]

    def tally(self, log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
        if not log.sequential:
            return tally_as_logged(log, policy, chances, charge)
        tally = tally_by_operators if has_operators(log.whole) else _recursion(log).tally
        return tally(log, policy, chances, charge)


def _recursion(log: Evidence) -> Recursion:
    found = recursion_for(log.whole, reads=set())
    if found is None:
        raise NotApplicable("the log has no proxy that a bridge could use")
    return Recursion(found.name)


def _papers_scores(held_out: Evidence, aim: Aim) -> Callable[[PolicyLike], Array]:
    data = held_out.earned(aim)
    if has_operators(held_out.whole):
        return OperatorScorer(data, held_out.encoding, held_out.rng).as_independent
    recursion = _recursion(held_out)
    seen = held_out.numeric.earned(aim)
    bridge = UndersmoothedBridge(seed=None)
    return lambda policy: recursion_scores(policy, data, seen, recursion.name, bridge, held_out.rng)


def latent_classes(log: Evidence) -> list[Candidate]:
    """A likelihood also learns U from the advice and the reward, so it can do with proxies too weak for a bridge."""
    data = log.data
    has_cells = is_one_step(log) and data.z.size and data.w.size and all_discrete(data)
    if not (has_cells and log.way and log.way.scrutiny.weak_actions(data).any()):
        return []
    plan = partial(AgentValues.fit, LatentClassAgent)
    return [Candidate("latent classes", plan, UNLESS_REFUTED, needs_strength=False, check=_check_w)]


def _check_w(log: Evidence) -> None:
    """Classes that W does not reflect would come from the shape of the rewards alone, and need not be U."""
    data = log.data
    rewards = one_hot(data.action, data.n_actions) * data.reward[:, None]
    signs_of_u = np.hstack([data.z, dummies(data.recommendation, data.n_actions), rewards])
    if not proxy_strength(data.w, signs_of_u, data.observation).rank:
        raise NotApplicable("W is not related to Z, the advice or the reward, so it shows no hidden classes")
