"""The overrides that a log bars, whichever candidate wins. See "Checks" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.rare_actions import supported_in, warn_of_rare_actions
from agents.default.decision import Decision
from agents.identification.catalogue import Way
from agents.identification.checks import Check
from agents.identification.support import Support
from agents.models.aim import Aim
from agents.models.base import Candidate
from agents.models.evidence import Evidence
from confounded_envs import Dataset
from confounded_envs.support import Array, warn


@dataclass(frozen=True)
class Bars:
    """No override may take a ``weak`` action, or leave the ``support``. Where the way is ``refuted``, none is made."""

    way: Way | None
    support: Support
    weak: Array
    refuted: list[Check]

    @classmethod
    def fit(cls, log: Evidence) -> Bars:
        weak = np.zeros(log.data.n_actions, dtype=bool)
        refuted = []
        if log.way:
            weak = log.way.scrutiny.weak_actions(log.checked)
            refuted = [check for check in log.way.scrutiny.checks(log.checked) if check.failed]
        return cls(log.way, Support.fit(log.data, log.way), weak, refuted)

    def decision(self, candidate: Candidate, evidence: Evidence, aim: Aim) -> Decision:
        """The candidate's proposal, learned from this evidence, within what the checks allow."""
        seen = candidate.view(evidence)
        proposal = candidate.plan(seen, aim)
        barred = (self.weak & candidate.needs_strength) | any(check.bars for check in self.refuted)
        support = self.support.without(barred) if aim.reads_advice else self.support
        rare = ~self.support.anywhere if aim.reads_advice else None
        unpaid = 0.0 if proposal.charges_overrides else aim.override_cost
        return Decision(proposal, support=support, override_cost=unpaid, rare=rare, encoding=seen.seen_through)

    def announce(self, data: Dataset, winner: Candidate, aim: Aim) -> None:
        warn_of_rare_actions(data, [supported_in(data)], unless_advised=aim.reads_advice)
        if untried := self.support.describe(data):
            warn(f"no overlap: {untried}. The policy never overrides with that action there")
        if winner.needs_strength and self.weak.any() and self.way:
            labels = " or ".join(repr(data.schema.labels[action]) for action in np.flatnonzero(self.weak))
            follows = f"The policy follows the advice wherever it would have overridden with {labels}"
            warn(f"{self.way.scrutiny.weakness}. {follows if aim.reads_advice else 'Do not rely on the policy'}")
        for check in self.refuted:
            upshot = "The policy follows the advice" if check.bars and aim.reads_advice else "No gain can be shown"
            warn(f"{check.name}: {check.message} {upshot}")
