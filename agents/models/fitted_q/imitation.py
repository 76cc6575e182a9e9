"""Policies that imitate the expert, and one that stays near it, for a state too wide to plan through.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.fitted_q.fits import design_of, expectations, q_of
from agents.models.fitted_q.pooled_q import Expectation, Improvement, StepDesign
from agents.models.proposal import Proposal, Weighed
from confounded_envs import History
from confounded_envs.support import Array, one_hot

RECENT = 5  # Steps. Over many more, an expert would repeat a slip by chance.


def _insists(cases: Cases) -> Array:
    """Whether this same advice was twice overridden of late. Slips seldom repeat, so the intent is then mistaken."""
    if not isinstance(history := cases.source, History):
        return np.zeros(len(cases.rows), dtype=bool)
    advice = history.recommendations[:, -1 - RECENT : -1]
    taken = history.actions[:, -RECENT:]
    return np.asarray(((advice == history.recommendation[:, None]) & (taken != advice)).sum(axis=1) > 1)


@saveable
@dataclass(frozen=True)
class Imitation(Proposal):
    """It takes the expert's likeliest intent given the advice, or the ``"usual"`` advice. Its gains are q's."""

    design: StepDesign
    improvement: Improvement
    start: Literal["intended", "usual"]
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, start: Literal["intended", "usual"], evidence: Evidence, aim: Aim) -> Imitation:
        design = design_of(evidence, aim.use_z)
        q = q_of(evidence, aim)
        expected = evidence.cases.once(expectations, design, aim.reads_advice)[1]
        actions = expected.intended if start == "intended" else expected.usual
        return cls(design, Improvement.of(q, q.gains(expected.view, actions)), start, aim.reads_advice)

    def actions(self, cases: Cases, expected: Expectation) -> Array:
        if self.start == "usual":
            return expected.usual
        return np.where(self.reads_advice & _insists(cases), cases.rows.advice, expected.intended)

    def weigh(self, cases: Cases) -> Weighed:
        expected = cases.once(expectations, self.design, self.reads_advice)[1]
        actions = self.actions(cases, expected)
        gains = self.improvement.q.gains(expected.view, actions)
        return Weighed.over(self.base(cases.rows.advice), gains.mean, self.likeness(actions, expected))

    def likeness(self, actions: Array, expected: Expectation) -> Array:
        """(rows, actions), on the scale of a gain. Where its own action is barred, the likeliest comes next."""
        return self.improvement.spread * (one_hot(actions, expected.chances.shape[1]) + expected.chances - 2)

    def describe(self) -> dict[str, object]:
        return {"model": "a network for the expert's choices", "uses_history": self.design.uses_history}


@saveable
@dataclass(frozen=True)
class ConservativeRule(Imitation):
    """It leaves the expert's intent for a gain past ``pessimism`` margins, by an action that is ``likely`` enough."""

    pessimism: float = 2.0
    likely: float = 0.3  # As a share of the likeliest action's chance.

    def weigh(self, cases: Cases) -> Weighed:
        expected = cases.once(expectations, self.design, self.reads_advice)[1]
        start = self.actions(cases, expected)
        gains = self.improvement.q.gains(expected.view, start)
        is_likely = expected.chances >= self.likely * expected.chances.max(axis=1, keepdims=True)
        worth = self.improvement.worth(gains, expected, start, self.pessimism)
        worth = np.where(is_likely, worth, np.minimum(worth, self.likeness(start, expected)))
        return Weighed.over(self.base(cases.rows.advice), gains.mean, worth)

    def describe(self) -> dict[str, object]:
        return super().describe() | {"model": "one sparse model for all steps"}
