"""A plan in the latent count model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.rare_actions import MIN_ROWS
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.counts.latent import LatentModel
from agents.models.counts.planning import Planner
from agents.models.evidence import Evidence, once
from agents.models.proposal import Proposal, Weighed
from agents.regression.cells import cell_sums
from agents.regression.sample import sample_of
from confounded_envs import History
from confounded_envs.support import Array, one_hot

PESSIMISM = 2.0  # Posterior standard deviations.
#: An override pays this share of its pessimism again. Equally uncertain actions would otherwise be chosen by noise.
OVERRIDE_MARGIN = 0.25
BELIEFS = 8000  # Logged rows that stand for what the policy will know of U.
MAX_TABLE_ENTRIES = 2_000_000  # Of all steps' tables. Steps further from the end share the furthest table.


def _belief(cases: Cases, model: LatentModel, reads_advice: bool, use_z: bool) -> tuple[Array, Array]:
    """Each case's state, and its belief in U."""
    state = model.states_of(cases.rows.state)
    source = cases.source
    if isinstance(source, History):
        belief = model.belief_before_advice(source, reads_advice, use_z)
    else:
        belief = model.logged_beliefs(source, reads_advice, use_z)
    return state, model.with_advice(belief, state, cases.rows.advice) if reads_advice else belief


@saveable
@dataclass(frozen=True)
class CountPlan(Proposal):
    """``values`` and ``cautious`` are ``[steps left, state, action, u]``. The belief in U weighs them.

    The model counts only moves that show where they led. ``tried_last`` is ``[state, action]``, at the horizon.
    """

    model: LatentModel
    values: Array
    cautious: Array
    horizon: int
    reads_advice: bool
    use_z: bool
    tried_last: Array
    override_margin: float = OVERRIDE_MARGIN
    any_horizon = True
    reads_past = True

    @classmethod
    def fit(cls, evidence: Evidence, aim: Aim) -> CountPlan:
        """A state's value is what the policy earns from the logged beliefs there, so it does not count on seeing U."""
        model = counts_of(evidence)
        data = evidence.data
        rows = evidence.rng.permutation(len(data.action))[:BELIEFS]
        weight = sample_of(data, rows).weight
        state, belief = (x[rows] for x in evidence.cases.once(_belief, model, aim.reads_advice, aim.use_z))
        barred = 0.0 if data.allowed is None else np.where(data.allowed[rows], 0, np.inf)
        paid = aim.costs.of_overriding(data.recommendation[rows])
        planner = Planner(model, aim.discount)
        states = len(model.start)
        mass = cell_sums(state, belief, states, weight)
        value = None
        values = []
        cautious = []
        for _ in range(min(data.horizon, max(MAX_TABLE_ENTRIES // model.counts.size, 20))):
            backup = planner.backup(value)
            q = backup.mean - PESSIMISM * backup.spread
            chosen = (np.einsum("nu,nau->na", belief, q[state]) - barred - paid).argmax(axis=1)
            earned = q[state, chosen] - paid[np.arange(len(rows)), chosen, None]
            value = (cell_sums(state, belief * earned, states, weight) + (model.advice * q).sum(axis=1)) / (mass + 1)
            values.append(backup.mean)
            cautious.append(q)
        last = data.t + 1 == data.horizon
        tries = cell_sums(model.states_of(data.observation[last]), one_hot(data.action[last], data.n_actions), states)
        return cls(
            model, np.array(values), np.array(cautious), data.horizon, aim.reads_advice, aim.use_z, tries >= MIN_ROWS
        )

    def weigh(self, cases: Cases) -> Weighed:
        state, belief = cases.once(_belief, self.model, self.reads_advice, self.use_z)
        left = np.minimum(self.horizon - 1 - cases.t, len(self.values) - 1)
        left = np.where(cases.t < self.horizon, left, len(self.values) - 1)
        values, cautious = (np.einsum("nu,nau->na", belief, each[left, state]) for each in (self.values, self.cautious))
        known = self.model.counts.sum(axis=2)[state] > 0
        known |= self.tried_last[state] & (left == 0)[:, None]
        if self.reads_advice:
            is_advice = one_hot(cases.rows.advice, known.shape[1]) > 0
            known |= is_advice
            cautious -= self.override_margin * (values - cautious) * ~is_advice
        known |= ~known.any(axis=1, keepdims=True)
        return Weighed.over(self.base(cases.rows.advice), values, np.where(known, cautious, -np.inf))

    def describe(self) -> dict[str, object]:
        text = f"counts of the moves between {len(self.model.cells)} states, with {self.model.levels} levels of U"
        return {"model": text, "classes": self.model.levels, "uses_history": True}


@once
def counts_of(evidence: Evidence) -> LatentModel:
    return LatentModel.fit(evidence.data, evidence.rng)
