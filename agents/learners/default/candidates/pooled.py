"""Candidates from the model of the expert, and from one sparse q for all steps.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.learners.default.candidates.base import Candidate, Proposal, Weighed
from agents.learners.default.evidence import PLANNED_PESSIMISM, Evidence, encoded
from agents.learners.default.margins import Improvement
from agents.models.pooled_q import Encoding, StepDesign
from agents.ways.catalogue import TRIAL
from confounded_envs import History
from confounded_envs.support import Array, one_hot

#: Removing slips changes only advice that the expert seldom gives, so it is the nearest policy to the log.
NEAR_THE_LOG = -1.0
#: One critic reads the very q that these maximise, and that q knows nothing of the log's support.
OWN_CRITIC = 2.5
RECENT = 5  # Steps. Over many more, an expert would repeat a slip by chance.
LIKELY = 0.3  # Conservative FQI keeps to actions with this share of the likeliest one's chance.


def _start(name: str, encoding: Encoding) -> Array:
    return encoding.intended if name == "intended" else encoding.usual


def _insists(cases: Cases) -> Array:
    """Whether this same advice was twice overridden of late. Slips seldom repeat, so the intent is then mistaken."""
    if not isinstance(history := cases.source, History):
        return np.zeros(len(cases.rows), dtype=bool)
    advice, taken = history.recommendations[:, -1 - RECENT : -1], history.actions[:, -RECENT:]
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
        encoding, reads_advice = evidence.encoding, evidence.request.reads_advice
        improvement = Improvement.of(evidence.q, evidence.q.gains(encoding.view, _start(start, encoding)))
        return cls(evidence.design, improvement, start, pessimism, likely, reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        encoding = cases.once(encoded, self.design, self.reads_advice)[1]
        start, base = _start(self.start, encoding), self.base(cases.rows.advice)
        if self.start == "intended" and self.reads_advice:
            start = np.where(_insists(cases), cases.rows.advice, start)
        gains = self.improvement.q.gains(encoding.view, start)
        imitation = self.improvement.spread * (one_hot(start, gains.mean.shape[1]) + encoding.chances - 2)
        if self.pessimism is None:
            return Weighed.over(base, gains.mean, imitation)
        likely = encoding.chances >= self.likely * encoding.chances.max(axis=1, keepdims=True)
        worth = self.improvement.worth(gains, encoding, start, self.pessimism)
        return Weighed.over(base, gains.mean, np.where(likely, worth, np.minimum(worth, imitation)))

    def describe(self) -> dict[str, Any]:
        text = f"one sparse model for all steps, with {self.improvement.q.clear.sum()} clear terms"
        return {"model": text, "start": self.start, "lean": self.pessimism, "uses_history": self.design.uses_history}


def _is_trial(evidence: Evidence) -> bool:
    """On an expert's log, a policy that is free to take unlikely actions can exploit q where no critic can check it."""
    return evidence.has_design and evidence.request.way is TRIAL


def _has_expert(evidence: Evidence) -> bool:
    return evidence.has_design and bool(evidence.data.advised.any())


def _reads_advice(evidence: Evidence) -> bool:
    return evidence.has_design and evidence.request.reads_advice


def _ignores_advice(evidence: Evidence) -> bool:
    return _has_expert(evidence) and not evidence.request.reads_advice


_intended, _usual = (partial(PooledRule.fit, start=start) for start in ("intended", "usual"))
#: The policy nearest to the log, with the advice and without it.
IMITATORS = [
    Candidate("removing slips", _reads_advice, _intended, NEAR_THE_LOG, needs_strength=False),
    Candidate("cloning", _ignores_advice, _usual, needs_strength=False),
]
CANDIDATES = [
    Candidate("cloning", _reads_advice, _usual, needs_strength=False),
    Candidate("conservative FQI", _has_expert, partial(_intended, pessimism=2.0, likely=LIKELY), OWN_CRITIC),
    Candidate("sparse q", _is_trial, partial(_intended, pessimism=PLANNED_PESSIMISM), OWN_CRITIC),
]
