"""Candidates from the model of the expert, and from one sparse q for all steps.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.catalogue import TRIAL, Way
from agents.models.evidence import Evidence
from agents.models.fitted_q.improvement import Improvement
from agents.models.fitted_q.pooled_q import Expectation, Log, StepDesign
from agents.models.fitted_q.proxy_design import PooledDesign
from agents.models.fitted_q.steps import bounded
from agents.models.fitted_q.trial_design import UnconfoundedDesign
from agents.models.proposal import NUMERIC, Candidate, Proposal, Weighed
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

#: Removing slips changes only advice that the expert seldom gives, so it is the nearest policy to the log.
NEAR_THE_LOG = -1.0
#: One judge reads the very q that these maximise, and that q knows nothing of the log's support.
OWN_JUDGE = 2.5
PLANNED_PESSIMISM = 8.0  # Of the policy whose q is fitted. It is large, as every round of the fit feeds on its errors.
RECENT = 5  # Steps. Over many more, an expert would repeat a slip by chance.
LIKELY = 0.3  # Conservative FQI keeps to actions with this share of the likeliest one's chance.


def design_of(evidence: Evidence) -> StepDesign:
    return (evidence if evidence.for_report else evidence.whole).fitted(
        _design, evidence.request.way, evidence.request.use_z
    )


def _design(evidence: Evidence, way: Way | None, use_z: bool) -> StepDesign:
    rng = evidence.rng
    assert way is not None
    data = bounded(evidence.data, rng)
    return UnconfoundedDesign.fit(data, rng, use_z=use_z) if way is TRIAL else PooledDesign.fit(data, rng)


def _log(cases: Cases, design: StepDesign) -> Log:
    assert isinstance(cases.source, Dataset)
    return design.log(cases.source)


def log_of(evidence: Evidence) -> Log:
    return evidence.planned(_discounted_log)


def _discounted_log(evidence: Evidence) -> Log:
    log = evidence.cases.once(_log, design_of(evidence))
    return replace(log, steps=replace(log.steps, discount=evidence.request.discount))


def expectations(cases: Cases, design: StepDesign, reads_advice: bool) -> tuple[Rows, Expectation]:
    """The cases as a pooled design sees them."""
    if isinstance(cases.source, History):
        rows = design.facing(cases.source)
        return rows, design.expect(rows, reads_advice)
    log = cases.once(_log, design)
    rows = replace(log.steps.rows, action=log.steps.rows.advice)
    unchanged = reads_advice and np.array_equal(rows.action, log.steps.rows.action)
    return rows, log.expected if unchanged else design.expect(rows, reads_advice)


def q_of(evidence: Evidence) -> SparseQ:
    """One sparse q for all steps, of a cautious improvement on the expert's intent."""
    return evidence.planned(_q)


def _q(evidence: Evidence) -> SparseQ:
    data = evidence.data
    request = evidence.request
    expected = evidence.cases.once(expectations, design_of(evidence), request.reads_advice)[1]
    paid = request.costs.of_overriding(data.recommendation)

    def planned(q: SparseQ) -> Array:
        gains = q.gains(expected.view, expected.intended)
        worth = Improvement.of(q, gains).worth(gains, expected, expected.intended, PLANNED_PESSIMISM)
        allowed = True if data.allowed is None else data.allowed
        return one_hot(np.where(allowed, worth - paid, -np.inf).argmax(axis=1), data.n_actions)

    return log_of(evidence).fit_q(planned, paid)


def _start(name: str, expected: Expectation) -> Array:
    return expected.intended if name == "intended" else expected.usual


def _insists(cases: Cases) -> Array:
    """Whether this same advice was twice overridden of late. Slips seldom repeat, so the intent is then mistaken."""
    if not isinstance(history := cases.source, History):
        return np.zeros(len(cases.rows), dtype=bool)
    advice = history.recommendations[:, -1 - RECENT : -1]
    taken = history.actions[:, -RECENT:]
    return np.asarray(((advice == history.recommendation[:, None]) & (taken != advice)).sum(axis=1) > 1)


@saveable
@dataclass(frozen=True)
class PooledRule(Proposal):
    """It starts from the expert's likeliest intent given the advice, or from the ``"usual"`` advice.

    It leaves that for a gain that clears ``pessimism`` times its margin, and never if that is ``None``. An action must
    have the ``likely`` share of the likeliest one's chance.
    """

    design: StepDesign
    improvement: Improvement
    start: str
    pessimism: float | None
    likely: float
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, evidence: Evidence, start: str, pessimism: float | None = None, likely: float = 0.0) -> PooledRule:
        design = design_of(evidence)
        q = q_of(evidence)
        reads_advice = evidence.request.reads_advice
        expected = evidence.cases.once(expectations, design, reads_advice)[1]
        improvement = Improvement.of(q, q.gains(expected.view, _start(start, expected)))
        return cls(design, improvement, start, pessimism, likely, reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        expected = cases.once(expectations, self.design, self.reads_advice)[1]
        start = _start(self.start, expected)
        base = self.base(cases.rows.advice)
        if self.start == "intended" and self.reads_advice:
            start = np.where(_insists(cases), cases.rows.advice, start)
        gains = self.improvement.q.gains(expected.view, start)
        imitation = self.improvement.spread * (one_hot(start, gains.mean.shape[1]) + expected.chances - 2)
        if self.pessimism is None:
            return Weighed.over(base, gains.mean, imitation)
        likely = expected.chances >= self.likely * expected.chances.max(axis=1, keepdims=True)
        worth = self.improvement.worth(gains, expected, start, self.pessimism)
        return Weighed.over(base, gains.mean, np.where(likely, worth, np.minimum(worth, imitation)))

    def describe(self) -> dict[str, Any]:
        text = f"one sparse model for all steps, with {self.improvement.q.clear.sum()} clear terms"
        return {"model": text, "start": self.start, "lean": self.pessimism, "uses_history": self.design.uses_history}


def _is_trial(evidence: Evidence) -> bool:
    """On an expert's log, a policy that is free to take unlikely actions can exploit q where no judge can check it."""
    return evidence.request.way is TRIAL


def _has_expert(evidence: Evidence) -> bool:
    return bool(evidence.data.advised.any())


def _reads_advice(evidence: Evidence) -> bool:
    return evidence.request.reads_advice


def _ignores_advice(evidence: Evidence) -> bool:
    return _has_expert(evidence) and not evidence.request.reads_advice


_intended = partial(PooledRule.fit, start="intended")
_usual = partial(PooledRule.fit, start="usual")
_candidate = partial(Candidate, view=NUMERIC)
_near_log = partial(_candidate, near_log=True, needs_strength=False)
CANDIDATES = [
    _near_log("removing slips", _intended, NEAR_THE_LOG, _reads_advice, imitates=True),
    _near_log("cloning", _usual, applies=_ignores_advice, imitates=True),
    _near_log("cloning", _usual, applies=_reads_advice),
    _candidate("conservative FQI", partial(_intended, pessimism=2.0, likely=LIKELY), OWN_JUDGE, _has_expert),
    _candidate("sparse q", partial(_intended, pessimism=PLANNED_PESSIMISM), OWN_JUDGE, _is_trial),
]
