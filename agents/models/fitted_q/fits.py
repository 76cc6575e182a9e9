"""The fits that the plans, the judges and the estimator share. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.core.cases import Cases
from agents.core.inputs import Rows
from agents.models.aim import Aim
from agents.models.evidence import Evidence, once
from agents.models.fitted_q.afterstates import MAX_COLUMNS, AfterstateModel, Afterstates
from agents.models.fitted_q.delays import Credit, Delays
from agents.models.fitted_q.pipeline import MAX_PENDING, PipelineDesign, with_last_actions
from agents.models.fitted_q.pooled_q import Expectation, Improvement, Log, StepDesign
from agents.models.fitted_q.proxy_design import PooledDesign
from agents.models.fitted_q.steps import bounded
from agents.models.fitted_q.trial_design import UnconfoundedDesign
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

PLANNED_PESSIMISM = 8.0  # Of the policy whose q is fitted. It is large, as every round of the fit feeds on its errors.


def design_of(evidence: Evidence, use_z: bool) -> StepDesign:
    return _design(evidence.feature_source, use_z)


@once
def _design(evidence: Evidence, use_z: bool) -> StepDesign:
    rng = evidence.rng
    data = bounded(evidence.data, rng)
    lags = _delays(evidence.whole).on_state
    data = with_last_actions(data, lags) if lags else data
    design = UnconfoundedDesign.fit(data, rng, use_z=use_z) if evidence.is_unconfounded else PooledDesign.fit(data, rng)
    return PipelineDesign(design, lags, data.n_actions) if lags else design


class _Shown(NamedTuple):
    """Whether an action earns rewards steps later, and by how many steps its effect on the state comes late."""

    on_reward: bool
    on_state: int


@once
def _delays(evidence: Evidence) -> _Shown:
    delays = Delays(bounded(evidence.data, evidence.rng), evidence.is_unconfounded)
    lags = delays.longest_on_state()
    return _Shown(delays.reach_reward(), lags if lags * (evidence.data.n_actions - 1) <= MAX_PENDING else 0)


def credited(log: Log, data: Dataset, evidence: Evidence) -> Log:
    """The log of these data, with delayed rewards moved to the steps that earned them, if the evidence shows any."""
    if not _delays(evidence.whole).on_reward or data.lengths.max() < 3:
        return log
    credit = Credit(Delays(data, evidence.is_unconfounded), log.steps.discount)
    return replace(log, steps=replace(log.steps, reward=credit.retimed), credit=credit)


def _log(cases: Cases, design: StepDesign) -> Log:
    assert isinstance(cases.source, Dataset)
    return design.log(cases.source)


def log_of(evidence: Evidence, aim: Aim) -> Log:
    return _discounted_log(evidence, aim.use_z, aim.discount)


@once
def _discounted_log(evidence: Evidence, use_z: bool, discount: float) -> Log:
    log = evidence.cases.once(_log, design_of(evidence, use_z))
    return credited(replace(log, steps=replace(log.steps, discount=discount)), evidence.data, evidence)


def expectations(cases: Cases, design: StepDesign, reads_advice: bool) -> tuple[Rows, Expectation]:
    """The cases as a pooled design sees them."""
    if isinstance(cases.source, History):
        rows = design.facing(cases.source)
        return rows, design.expect(rows, reads_advice)
    log = cases.once(_log, design)
    rows = replace(log.steps.rows, action=log.steps.rows.advice)
    unchanged = reads_advice and np.array_equal(rows.action, log.steps.rows.action)
    return rows, log.expected if unchanged else design.expect(rows, reads_advice)


@once
def q_of(evidence: Evidence, aim: Aim) -> SparseQ:
    """One sparse q for all steps, of a cautious improvement on the expert's intent."""
    data = evidence.data
    expected = evidence.cases.once(expectations, design_of(evidence, aim.use_z), aim.reads_advice)[1]
    paid = aim.costs.of_overriding(data.recommendation)

    def planned(q: SparseQ) -> Array:
        gains = q.gains(expected.view, expected.intended)
        worth = Improvement.of(q, gains).worth(gains, expected, expected.intended, PLANNED_PESSIMISM)
        allowed = True if data.allowed is None else data.allowed
        return one_hot(np.where(allowed, worth - paid, -np.inf).argmax(axis=1), data.n_actions)

    return log_of(evidence, aim).fit_q(planned, paid)


def action_features(cases: Cases, design: StepDesign, basis: Afterstates, reads_advice: bool) -> Array:
    rows, expected = cases.once(expectations, design, reads_advice)
    return basis.of_each_action(rows, expected.view)


def width_of(evidence: Evidence) -> int:
    return evidence.numeric.data.observation.shape[1] + evidence.data.z.shape[1]


def is_narrow(evidence: Evidence) -> bool:
    """Enough for a model of the next state."""
    return width_of(evidence) <= MAX_COLUMNS


def afterstates_of(evidence: Evidence, aim: Aim) -> AfterstateModel:
    return _afterstates(evidence, aim.use_z, aim.discount)


@once
def _afterstates(evidence: Evidence, use_z: bool, discount: float) -> AfterstateModel:
    data = evidence.data
    basis = basis_of(evidence.feature_source, use_z)
    features = None
    if evidence.is_unconfounded or np.array_equal(data.action, data.recommendation):
        features = evidence.cases.once(action_features, design_of(evidence, use_z), basis, True)
    return AfterstateModel(basis, _discounted_log(evidence, use_z, discount), features)


@once
def basis_of(evidence: Evidence, use_z: bool) -> Afterstates:
    return Afterstates.fit(evidence.cases.once(_log, design_of(evidence, use_z)), evidence.rng)
