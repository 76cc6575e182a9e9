"""From estimated gains to a decision.

The rule starts from a simple policy: the advice or, where the data show that it is better, one action for everyone.
Suppose that the true gains from leaving it have spread tau and, the simple policy being somewhat right, a mean of the
order of -tau; and that one is estimated with variance v. Its posterior is then positive where the estimate exceeds a
multiple of ``v / tau``. So the margin vanishes where the data are clear, and forbids a change where they are noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.core.costs import Costs
from agents.core.inputs import Rows
from agents.core.rare_actions import MAX_UNSUPPORTED
from agents.core.saving import saveable
from agents.identification.scores import Gains, Model
from agents.learners.one_step.projection import ProjectedGains
from agents.regression.sample import Sample, sample_of, subsample
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

LEAN = 2.0  # That multiple.
CONSTANT_EVIDENCE = 2.0  # Standard errors by which one action for everyone must beat the advice to be the start.


class Override(NamedTuple):
    """For each row, the best action other than the advice."""

    action: Array
    gain: Array
    worth: Array


@dataclass(frozen=True)
class Weighed:
    """Each action's gain over the advice, net of costs; and its ``worth``, which is that less the margins.

    Both are (rows, actions). An action that cannot be judged is worth minus infinity.
    """

    gain: Array
    worth: Array

    def alternative(self, advice: Array) -> Override:
        others = np.where(one_hot(advice, self.worth.shape[1]) > 0, -np.inf, self.worth)
        best = np.arange(len(advice)), others.argmax(axis=1)
        return Override(np.where(np.isfinite(others[best]), best[1], advice), self.gain[best], others[best])


@saveable
@dataclass(frozen=True)
class GainRule:
    """``start`` is the action to lean towards, or ``None`` for the advice. ``spread`` is tau.

    A rule that does not read the advice measures its gains from ``start``.
    """

    model: Model
    projected: ProjectedGains | None
    start: int | None
    spread: float
    costs: Costs
    reads_advice: bool

    @classmethod
    def fit(cls, model: Model, data: Dataset, costs: Costs, reads_advice: bool = True, use_z: bool = True) -> GainRule:
        index = subsample(data, np.random.default_rng(0))
        index = index[data.advised[index]] if data.advised[index].any() else index
        rows, sample = Rows.of(data, index), sample_of(data, index)
        if data.randomized.any():  # A drawn action says nothing of U.
            rows = replace(rows, action=rows.advice)
        start = None if model.bounds else _best_constant(model, rows, sample, costs, reads_advice)
        base = rows.advice if start is None else np.full(len(rows), start)
        gains, usable = model.gains(rows, base), model.possible.any(axis=0)
        spread = np.sqrt((gains.mean[:, usable] ** 2).sum(axis=1).mean() / max(usable.sum() - 1, 1))
        projected, advised = None, reads_advice or not data.advised.any()
        if not (advised and use_z) or (rows.action != rows.advice).any():
            gains = Gains(gains.mean, np.minimum(gains.variance, data.reward.var()))
            projected = ProjectedGains.fit(gains, base, rows, sample, reads_advice, use_z)
        return cls(model, projected, start, max(float(spread), 1e-300), costs, reads_advice)

    def advice(self, rows: Rows) -> Array:
        """What gains are measured from."""
        return rows.advice if self.reads_advice else np.full(len(rows), self.start)

    def weigh(self, rows: Rows) -> Weighed:
        advice, possible = self.advice(rows), self.model.possible
        rows, own = replace(rows, advice=advice, action=advice), (np.arange(len(rows)), advice)
        gains = (self.projected or self.model).gains(
            rows, advice if self.start is None else np.full(len(rows), self.start)
        )
        net = gains.mean - self.costs.given(advice)
        worth = net - LEAN * gains.variance / self.spread
        net, worth = net - net[own][:, None], worth - worth[own][:, None]
        worth -= 1e-9 * self.spread  # A tie goes to the advice.
        worth[own] = 0
        known = possible[advice] if self.reads_advice else np.broadcast_to(possible.any(axis=0), net.shape)
        return Weighed(net, np.where(known, worth, -np.inf))


def _best_constant(model: Model, rows: Rows, sample: Sample, costs: Costs, reads_advice: bool) -> int | None:
    """The best action for everyone, if it is shown to beat the advice or there is no advice to follow."""
    overall, paid = model.mean_gains(rows, sample.weight), costs.given(rows.advice)
    net = overall.mean - np.average(paid - paid[np.arange(len(rows)), rows.advice, None], 0, sample.weight)
    known = model.possible[rows.advice].mean(axis=0)
    best = int(np.where(known >= known.max() - MAX_UNSUPPORTED, net, -np.inf).argmax())
    shown = known[best] > 1 - MAX_UNSUPPORTED and net[best] > CONSTANT_EVIDENCE * np.sqrt(overall.variance[best])
    return best if shown or not reads_advice else None
