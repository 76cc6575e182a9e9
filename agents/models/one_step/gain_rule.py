"""From one step's estimated gains to a decision.

The rule starts from a simple policy: the advice or, where the data show that it is better, one action for everyone. It
leaves that for a gain that clears a margin.

Suppose that the true gains from leaving it have spread tau and, the start being somewhat right, a mean of the order of
-tau; and that one is estimated with variance v. Its posterior is then positive where the estimate exceeds a multiple of
``v / tau``. So the margin vanishes where the data are clear, and forbids a change where they are noise.

See "Candidates" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.cases import Cases
from agents.core.costs import Costs
from agents.core.inputs import Rows
from agents.core.rare_actions import MAX_UNSUPPORTED
from agents.core.saving import saveable
from agents.identification.scores import EffectModel
from agents.models.one_step.projection import ProjectedGains
from agents.models.proposal import Proposal, Weighed, spread_of
from agents.regression.sample import Sample, sample_of, subsample
from agents.regression.sparse_q import Gains
from confounded_envs import Dataset
from confounded_envs.support import Array

PESSIMISM = 2.0  # The multiple of ``v / tau`` that a gain must pass.
CONSTANT_EVIDENCE = 2.0  # Standard errors by which one action for everyone must beat the advice to be the start.


@saveable
@dataclass(frozen=True)
class GainRule(Proposal):
    """``start`` is the action to start from, or ``None`` for the advice. ``spread`` is tau.

    A rule that does not read the advice measures its gains from ``start``. ``inflation`` multiplies the model's
    variances, which leave out the choice of terms and the first stage. ``caution`` is a further margin, in standard
    errors. ``evidence`` is by how many of the model's own standard errors the start beats an expert.
    """

    model: EffectModel
    projected: ProjectedGains | None
    start: int | None
    spread: float
    costs: Costs
    reads_advice: bool
    inflation: float = 1.0
    caution: float = 0.0
    evidence: float = np.inf
    charges_overrides = True

    @classmethod
    def fit(
        cls, model: EffectModel, data: Dataset, costs: Costs, reads_advice: bool = True, use_z: bool = True
    ) -> GainRule:
        index = subsample(data, np.random.default_rng(0))
        index = index[data.advised[index]] if data.advised[index].any() else index
        rows = Rows.of(data, index)
        sample = sample_of(data, index)
        if data.randomized.any():  # A drawn action says nothing of U.
            rows = replace(rows, action=rows.advice)
        has_expert = reads_advice and not has_no_adviser(data)
        start, evidence = (None, np.inf) if model.bounds else _best_constant(model, rows, sample, costs, has_expert)
        base = rows.advice if start is None else np.full(len(rows), start)
        gains = model.gains(rows, base)
        spread = spread_of(gains.mean[:, model.possible.any(axis=0)])
        projected = None
        advised = reads_advice or not data.advised.any()
        if not (advised and use_z) or (rows.action != rows.advice).any():
            gains = Gains(gains.mean, np.minimum(gains.variance, data.reward.var()))
            projected = ProjectedGains.fit(gains, base, rows, sample, reads_advice, use_z)
        return cls(model, projected, start, spread, costs, reads_advice, evidence=evidence)

    def base(self, advice: Array) -> Array:
        return advice if self.reads_advice else np.full(len(advice), self.start)

    def inflated(self, factor: float) -> GainRule:
        is_shown = self.evidence > CONSTANT_EVIDENCE * np.sqrt(factor)
        return replace(self, inflation=factor, start=self.start if is_shown else None)

    def with_caution(self, caution: float) -> GainRule:
        return replace(self, caution=caution)

    def describe(self) -> dict[str, object]:
        return {"model": self.model.describe()}

    def weigh(self, cases: Cases) -> Weighed:
        advice = self.base(cases.rows.advice)
        possible = self.model.possible
        rows = replace(cases.rows, advice=advice, action=advice)
        own = (np.arange(len(advice)), advice)
        start = advice if self.start is None else np.full(len(rows), self.start)
        gains = (self.projected or self.model).gains(rows, start)
        net = gains.mean - self.costs.given(advice)
        noise = self.inflation * np.maximum(gains.variance, 0)
        worth = net - PESSIMISM * noise / self.spread - self.caution * np.sqrt(np.nan_to_num(noise))
        net = net - net[own][:, None]
        worth = worth - worth[own][:, None]
        worth -= 1e-9 * self.spread  # A tie goes to the advice.
        worth[own] = 0
        known = possible[advice] if self.reads_advice else np.broadcast_to(possible.any(axis=0), net.shape)
        variance = self.inflation * (gains.variance + gains.variance[own][:, None])
        variance[own] = 0
        return Weighed(net, np.where(known, worth, -np.inf), np.sqrt(np.maximum(variance, 0)))


def has_no_adviser(data: Dataset) -> bool:
    """Whether it is a trial whose only advice is the control arm, which is nobody's knowledge."""
    return bool(data.randomized.all() and np.ptp(data.recommendation) == 0)


def _best_constant(
    model: EffectModel, rows: Rows, sample: Sample, costs: Costs, has_expert: bool
) -> tuple[int | None, float]:
    """The best action for everyone, if it is shown to beat the advice or there is no expert, with its evidence."""
    overall = model.mean_gains(rows, sample.weight)
    paid = costs.given(rows.advice)
    net = overall.mean - np.average(paid - paid[np.arange(len(rows)), rows.advice, None], 0, sample.weight)
    known = model.possible[rows.advice].mean(axis=0)
    best = int(np.where(known >= known.max() - MAX_UNSUPPORTED, net, -np.inf).argmax())
    if not has_expert:
        return best, np.inf
    evidence = float(net[best] / (np.sqrt(overall.variance[best]) + 1e-150))
    return best if known[best] > 1 - MAX_UNSUPPORTED and evidence > CONSTANT_EVIDENCE else None, evidence
