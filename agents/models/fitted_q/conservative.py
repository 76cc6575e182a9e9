"""A policy from the one q, for a state too wide to plan through. See "Candidates" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.fitted_q.fits import expectations
from agents.models.fitted_q.imitation import Imitation
from agents.models.proposal import Weighed


@saveable
@dataclass(frozen=True)
class ConservativeRule(Imitation):
    """It leaves the expert's intent for a gain past ``pessimism`` margins, by an action that is ``likely`` enough."""

    pessimism: float = 2.0
    likely: float = 0.3  # As a share of the likeliest action's chance.

    @classmethod
    def from_intent(cls, evidence: Evidence, aim: Aim) -> ConservativeRule:
        return cls(**vars(Imitation.fit("intended", evidence, aim)))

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
