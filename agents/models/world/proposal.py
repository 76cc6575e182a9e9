"""The policy that was planned in a learned world. See "The world model" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.proposal import Proposal, Weighed
from agents.models.world.fits import plans_of, worlds_of
from agents.models.world.plan import Planners
from confounded_envs import History
from confounded_envs.support import Array

DISAGREEMENT = 0.5  # An override must gain this many times what the refits differ by.


@saveable
@dataclass(frozen=True)
class WorldPlan(Proposal):
    planners: Planners
    hidden_size: int
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, evidence: Evidence, aim: Aim) -> WorldPlan:
        worlds = worlds_of(evidence)
        planners = Planners.of(worlds[0], plans_of(evidence, aim), aim)
        return cls(planners, worlds[0].prepared.hidden_size, aim.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        base = self.base(cases.rows.advice)
        values = self.planners.values(cases.source)
        gains = values - values[:, np.arange(len(base)), base, None]
        margin = DISAGREEMENT * gains.std(axis=0) * self.reads_advice
        return Weighed(gains.mean(axis=0), gains.mean(axis=0) - margin)

    def best(self, history: History) -> Array:
        worth = self.weigh(Cases(history)).worth
        return (worth if history.allowed is None else np.where(history.allowed, worth, -np.inf)).argmax(axis=1)

    def describe(self) -> dict[str, object]:
        text = f"a plan in a learned world, with a U of size {self.hidden_size}"
        return {"model": text, "uses_history": True}

    @property
    def reads_past(self) -> bool:
        return True
