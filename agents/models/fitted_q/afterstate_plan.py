"""Plans through the afterstate model.

A plan gains most where the model errs in its favour, and that is where the log is thin. Over many steps such an error
feeds on itself. So each step is charged some standard errors of a plain least-squares fit at that state and action,
which is pessimism by counts for a continuous state.

See "Predicted next states" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.fitted_q.afterstates import Afterstates, Endings, leverages
from agents.models.fitted_q.fits import action_features, afterstates_of, design_of, expectations, log_of
from agents.models.fitted_q.pooled_q import StepDesign
from agents.models.proposal import Proposal, Weighed
from agents.regression.sieves.projections import Projected
from agents.regression.stand_in import Regressor
from confounded_envs.support import Array, counted

# Those standard errors.
CAUTIOUS = 4.0
BOLD = 1.0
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
    def fit(cls, pessimism: float, evidence: Evidence, aim: Aim) -> AfterstatePlan:
        model = afterstates_of(evidence, aim)
        data = evidence.data
        if evidence.for_report:  # A refit stands for the plan from the whole log, whose standard errors are smaller.
            pessimism *= np.sqrt(len(data) / len(evidence.whole.data))
        reads_advice = aim.reads_advice
        seen = design_of(evidence, aim.use_z), model.basis, reads_advice
        features = evidence.cases.once(action_features, *seen)
        leverage = evidence.cases.once(_leverages, *seen, model.inverse)
        barred = 0.0 if data.allowed is None else np.where(data.allowed, 0, np.inf)
        paid = aim.costs.of_overriding(data.recommendation)
        coefficients = [model.earnings(0)]
        charges = [pessimism * np.sqrt(model.last_reward.noise if model.last.sum() > 1 else model.reward.noise)]
        for left in range(1, min(data.horizon, MAX_BACKUPS)):
            charge = charges[-1] * (leverage + model.endings(features) if left == 1 else leverage)
            value = ((features @ coefficients[-1].astype(np.float32)).T - charge - barred - paid).max(axis=1)
            if left in (1, 4, 16):  # The value changes ever more slowly, and with it the best penalties.
                penalised = model.onward(value).inverse
            onward, noise = model.regress(value, penalised)
            coefficients.append(model.earnings(left) + onward)
            charges.append(pessimism * np.sqrt(model.reward.noise + noise))
        steps = np.array(coefficients), np.array(charges)
        return cls(*seen[:2], *steps, model.inverse, model.endings, data.horizon, reads_advice)

    def left(self, cases: Cases) -> Array:
        furthest = len(self.charges) - 1
        return np.where(cases.t < self.horizon, np.minimum(self.horizon - 1 - cases.t, furthest), furthest)

    def values(self, cases: Cases, left: Array) -> tuple[Array, Array]:
        """Each action's value and its charge, both (cases, actions)."""
        seen = self.design, self.basis, self.reads_advice
        features = cases.once(action_features, *seen)
        leverage = cases.once(_leverages, *seen, self.inverse).copy()
        leverage[left == 0] += self.endings(features[:, left == 0])
        values = np.einsum("anf,nf->na", features, self.coefficients.astype(np.float32)[left])
        least = TIE_SHARE * np.sqrt(np.cumsum(self.charges**2) / np.arange(1, len(self.charges) + 1))
        overrides = self.reads_advice & (cases.rows.advice[:, None] != np.arange(values.shape[1]))
        return values.astype(float), leverage * np.maximum(self.charges[left, None], least[left, None] * overrides)

    def weigh(self, cases: Cases) -> Weighed:
        values, charge = self.values(cases, self.left(cases))
        return Weighed.over(self.base(cases.rows.advice), values, values - charge)

    def describe(self) -> dict[str, object]:
        text = f"a plan through afterstates in {counted(self.basis.motion.shape[1], 'direction')}"
        return {"model": text, "uses_history": self.design.uses_history}


@saveable
@dataclass(frozen=True)
class RegressedPlan(Proposal):
    """The cautious plan, plus a user's regression of its errors on the state, the first stage, step and action."""

    plan: AfterstatePlan
    errors: Projected
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, regressor: Regressor, evidence: Evidence, aim: Aim) -> RegressedPlan:
        plan = AfterstatePlan.fit(CAUTIOUS, evidence, aim)
        cases = evidence.cases
        steps = log_of(evidence, aim).steps
        values, charge = plan.values(cases, plan.left(cases))
        paid = aim.costs.of_overriding(steps.rows.advice)
        target = steps.reward + steps.following((values - charge - paid).max(axis=1))
        errors = target - values[np.arange(len(target)), steps.rows.action]
        rows = evidence.rng.permutation(np.flatnonzero(~steps.cut))[:REGRESSED_ROWS]
        X = _inputs(plan, cases, steps.rows.action)[rows]
        fitted = Projected.fit(regressor, X, errors[rows, None], evidence.seed, {})
        return cls(plan, fitted, plan.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        values, charge = self.plan.values(cases, self.plan.left(cases))
        for action in range(values.shape[1]):
            values[:, action] += self.errors.predict(_inputs(self.plan, cases, np.full(len(values), action))).ravel()
        return Weighed.over(self.base(cases.rows.advice), values, values - charge)

    def describe(self) -> dict[str, object]:
        described = self.plan.describe()
        return described | {"model": f"{described['model']}, and a regression of its errors"}


def _inputs(plan: AfterstatePlan, cases: Cases, actions: Array) -> Array:
    rows, expected = cases.once(expectations, plan.design, plan.reads_advice)
    after = plan.basis.plain(rows, expected.view, actions)[0] @ plan.basis.motion
    taken = actions[:, None] == np.arange(expected.chances.shape[1])
    return np.column_stack([plan.basis.inputs(rows, expected.view), after, plan.left(cases), taken])
