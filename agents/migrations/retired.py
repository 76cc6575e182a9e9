"""The learners that a saved SuperAgent may hold and today's no longer fits, behind today's :class:`Decision`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import State, saveable
from agents.default.decision import Decision
from agents.default.public_learners import AgentValues, Valuing
from agents.models.fitted_q.fits import expectations
from agents.models.fitted_q.imitation import ConservativeRule, Imitation
from agents.models.fitted_q.pooled_q import Improvement, StepDesign
from agents.models.proposal import Proposal, Weighed
from agents.regression.scaling import Scaling
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

DECAYS = (0.4, 0.85)


@saveable
class GainLearner:
    decision_: Decision


@saveable
class PooledLearner(Proposal):
    design_: StepDesign
    improvement_: Improvement
    start_: str
    lean_: float | None
    allowed_: Array
    use_recommendation: bool
    any_horizon = True

    def weigh(self, cases: Cases) -> Weighed:
        if isinstance(cases.source, Dataset):
            parts = cases.by_step(lambda history: np.stack(list(vars(self.weigh(Cases(history))).values())[:2], axis=1))
            return Weighed(parts[:, 0], parts[:, 1])
        rows, expected = expectations(cases, self.design_, self.reads_advice)
        start = {"advice": rows.advice, "intended": expected.intended, "usual": expected.usual}[self.start_]
        start = np.where(self.allowed_[start], start, (expected.chances * self.allowed_).argmax(axis=1))
        gains = self.improvement_.q.gains(expected.view, start)
        worth = one_hot(start, len(self.allowed_))
        if self.lean_ is not None:
            worth = self.improvement_.worth(gains, expected, start, self.lean_)
        return Weighed.over(self.base(rows.advice), gains.mean, np.where(self.allowed_, worth, -np.inf))

    def describe(self) -> dict[str, object]:
        text = f"one sparse model for all steps, with {self.improvement_.q.clear.sum()} clear terms"
        return {"model": text, "start": self.start_, "lean": self.lean_, "uses_history": self.design_.uses_history}


@saveable
@dataclass(frozen=True)
class Memory:
    """``forecast`` maps fading sums of the earlier Z to columns. It has none where the past adds nothing."""

    scaling: Scaling
    forecast: Array

    @property
    def used(self) -> bool:
        return bool(self.forecast.shape[1])

    def __call__(self, history: History) -> Array:
        if not self.used:
            return history.z
        earlier = self.scaling(history.zs[:, :-1])
        ages = np.arange(history.t)[::-1]
        sums = np.hstack([np.einsum("ntz,t->nz", earlier, decay**ages) for decay in DECAYS])
        return np.hstack([history.z, sums @ self.forecast])

    def of_log(self, data: Dataset) -> Array:
        return Cases(data).by_step(self)


@saveable
class Replayed(AgentValues):
    """One of the public learners, which takes its own actions."""

    reads_past = True

    def weigh(self, cases: Cases) -> Weighed:
        values = cases.by_step(self.agent._values_at)
        base = self.base(cases.rows.advice)
        chosen = one_hot(cases.by_step(self.agent.act), self.agent.n_actions_)
        return Weighed(Weighed.over(base, values, values).gain, Weighed.over(base, chosen, chosen).worth)


def _decision(state: State) -> State:
    rule = state["rule"]
    if isinstance(rule, Imitation) and vars(rule).get("pessimism") is not None:
        state["rule"] = ConservativeRule(**vars(rule))
    return state


def _count_plan(state: State) -> State:
    return state | {"tried_last": np.zeros(state["values"].shape[1:3], dtype=bool), "override_margin": 0.0}


def _as_decision(learner: Decision | GainLearner | PooledLearner | Valuing) -> Decision:
    if isinstance(learner, Decision):
        return learner
    if isinstance(learner, GainLearner):
        return learner.decision_
    if isinstance(learner, PooledLearner):
        learner.reads_advice = learner.use_recommendation
        return Decision(learner)
    return Decision(Replayed(learner, learner.use_recommendation))


def _super_agent(state: State) -> State:
    if "learner_" in state:
        state["decision_"] = _as_decision(state.pop("learner_"))
    return {"way_": "proxies"} | state


def _trial_design(state: State) -> State:
    return {"uses_history": False, "recall": None} | state


CHANGES = {
    "SuperAgent": _super_agent,
    "Decision": _decision,
    "CountPlan": _count_plan,
    "UnconfoundedDesign": _trial_design,
}
