"""Candidates that plan through the afterstate model.

A plan gains most where the model errs in its favour, and that is where the log is thin. Over many steps such an error
feeds on itself. So each step is charged some standard errors of a plain least-squares fit at that state and action,
which is pessimism by counts for a continuous state.

See "Afterstates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.learners.default.candidates.base import AHEAD, USERS_OWN, Candidate, Proposal, Weighed
from agents.learners.default.evidence import Evidence, action_features, encoded
from agents.models.afterstates import Afterstates, Endings, leverages
from agents.models.pooled_q import StepDesign
from agents.regression.boosting import BoostedTrees
from agents.regression.sieves.projections import Projected
from confounded_envs.support import Array

CAUTIOUS, BOLD = 4.0, 1.0  # Those standard errors.
#: Far from a final reward all actions look alike. So an override is charged at least this share of the later steps'
#: charge.
TIE_SHARE = 0.15
MAX_BACKUPS = 60  # Steps further from the end share the furthest coefficients.
REGRESSED_ROWS = 20_000


def _leverages(cases: Cases, design: StepDesign, basis: Afterstates, reads_advice: bool, inverse: Array) -> Array:
    return leverages(cases.once(action_features, design, basis, reads_advice), inverse)


@saveable
@dataclass(frozen=True)
class AfterstatePlan(Proposal):
    """``coefficients`` and ``charges`` are by the steps left. A charge multiplies the root of a leverage."""

    design: StepDesign
    basis: Afterstates
    coefficients: Array
    charges: Array
    inverse: Array
    endings: Endings
    horizon: int
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, evidence: Evidence, pessimism: float) -> AfterstatePlan:
        model, data, reads_advice = evidence.afterstates, evidence.data, evidence.request.reads_advice
        seen = evidence.design, evidence.basis, reads_advice
        features = evidence.cases.once(action_features, *seen)
        leverage = evidence.cases.once(_leverages, *seen, model.inverse)
        barred = 0.0 if data.allowed is None else np.where(data.allowed, 0, np.inf)
        paid = evidence.request.costs.of_overriding(data.recommendation)
        coefficients = [model.reward.coefficients + model.last_reward.coefficients]
        charges = [pessimism * np.sqrt(model.last_reward.noise if model.last.sum() > 1 else model.reward.noise)]
        for left in range(1, min(data.horizon, MAX_BACKUPS)):
            charge = charges[-1] * (leverage + model.endings(features) if left == 1 else leverage)
            value = ((features @ coefficients[-1].astype(np.float32)).T - charge - barred - paid).max(axis=1)
            if left in (1, 4, 16):  # The value changes ever more slowly, and with it the best penalties.
                penalised = model.onward(value).inverse
            onward, noise = model.regress(value, penalised)
            coefficients.append(model.reward.coefficients + onward)
            charges.append(pessimism * np.sqrt(model.reward.noise + noise))
        steps = np.array(coefficients), np.array(charges)
        return cls(*seen[:2], *steps, model.inverse, model.endings, data.horizon, reads_advice)

    def left(self, cases: Cases) -> Array:
        furthest = len(self.charges) - 1
        return np.where(cases.t < self.horizon, np.minimum(self.horizon - 1 - cases.t, furthest), furthest)

    def values(self, cases: Cases, left: Array) -> tuple[Array, Array]:
        """Each action's value and its charge, both (cases, actions)."""
        seen = self.design, self.basis, self.reads_advice
        features, leverage = cases.once(action_features, *seen), cases.once(_leverages, *seen, self.inverse).copy()
        leverage[left == 0] += self.endings(features[:, left == 0])
        values = np.einsum("anf,nf->na", features, self.coefficients.astype(np.float32)[left])
        least = TIE_SHARE * np.sqrt(np.cumsum(self.charges**2) / np.arange(1, len(self.charges) + 1))
        overrides = self.reads_advice & (cases.rows.advice[:, None] != np.arange(values.shape[1]))
        return values.astype(float), leverage * np.maximum(self.charges[left, None], least[left, None] * overrides)

    def weigh(self, cases: Cases) -> Weighed:
        values, charge = self.values(cases, self.left(cases))
        return Weighed.over(self.base(cases.rows.advice), values, values - charge)

    def describe(self) -> dict[str, Any]:
        text = f"a plan through afterstates in {self.basis.motion.shape[1]} direction(s)"
        return {"model": text, "uses_history": self.design.uses_history}


@saveable
@dataclass(frozen=True)
class RegressedPlan(Proposal):
    """The cautious plan, plus a regression of its errors on the state, the first stage, the step and the action."""

    plan: AfterstatePlan
    errors: BoostedTrees | Projected
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, evidence: Evidence, own: bool) -> RegressedPlan:
        plan, cases, steps = _cautious(evidence), evidence.cases, evidence.log.steps
        values, charge = plan.values(cases, plan.left(cases))
        paid = evidence.request.costs.of_overriding(steps.rows.advice)
        target = steps.reward + steps.following((values - charge - paid).max(axis=1))
        errors = target - values[np.arange(len(target)), steps.rows.action]
        rows = evidence.rng.permutation(np.flatnonzero(~steps.cut))[:REGRESSED_ROWS]
        X, y = _inputs(plan, cases, steps.rows.action)[rows], errors[rows]
        fitted: BoostedTrees | Projected
        if own:
            fitted = Projected.fit(evidence.request.regressor, X, y[:, None], evidence.seed, {})
        else:
            fitted = BoostedTrees.cross_fit(X, y, steps.sample.weight[rows], np.arange(len(rows)) % 2)[0]
        return cls(plan, fitted, plan.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        values, charge = self.plan.values(cases, self.plan.left(cases))
        for action in range(values.shape[1]):
            values[:, action] += self.errors.predict(_inputs(self.plan, cases, np.full(len(values), action))).ravel()
        return Weighed.over(self.base(cases.rows.advice), values, values - charge)

    def describe(self) -> dict[str, Any]:
        described = self.plan.describe()
        return described | {"model": f"{described['model']}, and a regression of its errors"}


def _inputs(plan: AfterstatePlan, cases: Cases, actions: Array) -> Array:
    rows, encoding = cases.once(encoded, plan.design, plan.reads_advice)
    after = plan.basis.plain(rows, encoding.view, actions)[0] @ plan.basis.motion
    taken = actions[:, None] == np.arange(encoding.chances.shape[1])
    return np.column_stack([plan.basis.inputs(rows, encoding.view), after, plan.left(cases), taken])


def _cautious(evidence: Evidence) -> AfterstatePlan:
    if "cautious plan" not in evidence.kept:
        evidence.kept["cautious plan"] = AfterstatePlan.fit(evidence, CAUTIOUS)
    return evidence.kept["cautious plan"]


def _applies(evidence: Evidence) -> bool:
    return evidence.has_afterstates


def _has_regressor(evidence: Evidence) -> bool:
    return evidence.has_afterstates and evidence.request.regressor is not None


CANDIDATES = [
    Candidate("cautious afterstates", _applies, _cautious, AHEAD),
    Candidate("bold afterstates", _applies, partial(AfterstatePlan.fit, pessimism=BOLD)),
    Candidate("boosted trees", _applies, partial(RegressedPlan.fit, own=False)),
    Candidate(USERS_OWN, _has_regressor, partial(RegressedPlan.fit, own=True)),
]
