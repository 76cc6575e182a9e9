"""Candidates from the latent count model, for finite problems.

See "Latent counts" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.learners.default.candidates.base import AHEAD, UNLESS_REFUTED, Candidate, Proposal, Weighed
from agents.learners.default.evidence import Evidence
from agents.models.latent.model import LatentModel
from agents.models.latent.planning import Planner
from agents.regression.cells import cell_sums
from confounded_envs import History
from confounded_envs.support import Array

PESSIMISM = 2.0  # Posterior standard deviations.
BELIEFS = 8000  # Logged rows that stand for what the policy will know of U.
MAX_TABLE_ENTRIES = 2_000_000  # Of all steps' tables. Steps further from the end share the furthest table.


def _belief(cases: Cases, model: LatentModel, reads_advice: bool, use_z: bool) -> tuple[Array, Array]:
    """Each case's state, and its belief in U."""
    state, source = model.states_of(cases.rows.state), cases.source
    if isinstance(source, History):
        belief = model.belief_before_advice(source, reads_advice, use_z)
    else:
        belief = model.logged_beliefs(source, reads_advice, use_z)
    return state, model.with_advice(belief, state, cases.rows.advice) if reads_advice else belief


@saveable
@dataclass(frozen=True)
class CountPlan(Proposal):
    """``values`` and ``cautious`` are ``[steps left, state, action, u]``. The belief in U weighs them."""

    model: LatentModel
    values: Array
    cautious: Array
    horizon: int
    reads_advice: bool
    use_z: bool
    any_horizon = True

    @classmethod
    def fit(cls, evidence: Evidence) -> CountPlan:
        """A state's value is what the policy earns from the logged beliefs there, so it does not count on seeing U."""
        model, request, data = evidence.latent, evidence.request, evidence.data
        rows = evidence.rng.permutation(len(data.action))[:BELIEFS]
        state, belief = (x[rows] for x in evidence.cases.once(_belief, model, request.reads_advice, request.use_z))
        barred = 0.0 if data.allowed is None else np.where(data.allowed[rows], 0, np.inf)
        paid = request.costs.of_overriding(data.recommendation[rows])
        planner, states = Planner(model, request.discount), len(model.start)
        mass, value, values, cautious = cell_sums(state, belief, states), None, [], []
        for _ in range(min(data.horizon, max(MAX_TABLE_ENTRIES // model.counts.size, 20))):
            backup = planner.backup(value)
            q = backup.mean - PESSIMISM * backup.spread
            chosen = (np.einsum("nu,nau->na", belief, q[state]) - barred - paid).argmax(axis=1)
            earned = q[state, chosen] - paid[np.arange(len(rows)), chosen, None]
            value = (cell_sums(state, belief * earned, states) + (model.advice * q).sum(axis=1)) / (mass + 1)
            values.append(backup.mean)
            cautious.append(q)
        return cls(model, np.array(values), np.array(cautious), data.horizon, request.reads_advice, request.use_z)

    def weigh(self, cases: Cases) -> Weighed:
        state, belief = cases.once(_belief, self.model, self.reads_advice, self.use_z)
        left = np.minimum(self.horizon - 1 - cases.t, len(self.values) - 1)
        left = np.where(cases.t < self.horizon, left, len(self.values) - 1)
        values, cautious = (np.einsum("nu,nau->na", belief, each[left, state]) for each in (self.values, self.cautious))
        known = self.model.counts.sum(axis=2)[state] > 0
        if self.reads_advice:
            known[np.arange(len(state)), cases.rows.advice] = True
        known |= ~known.any(axis=1, keepdims=True)
        return Weighed.over(self.base(cases.rows.advice), values, np.where(known, cautious, -np.inf))

    def describe(self) -> dict[str, Any]:
        text = f"counts of the moves between {len(self.model.cells)} states, with {self.model.levels} levels of U"
        return {"model": text, "classes": self.model.levels, "uses_history": True}

    @property
    def reads_past(self) -> bool:
        return True


CANDIDATES = [
    Candidate("latent counts", lambda x: x.has_latent and not x.has_design, CountPlan.fit, UNLESS_REFUTED),
    Candidate("latent counts", lambda x: x.has_latent and x.has_design, CountPlan.fit, AHEAD),
]
