"""The one path from an estimator's scores to an estimate, with its intervals and its doubts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.imputation import completed
from agents.evaluation.doubts import (
    held_arm_doubts,
    information_doubts,
    lost_outcome_doubts,
    range_doubts,
    support_doubts,
)
from agents.evaluation.episodes import value_episodes
from agents.evaluation.intervals import Interval
from agents.evaluation.one_step import value_one_step
from agents.evaluation.options import Options
from agents.evaluation.valuation import Entries, Valuation
from agents.evaluation.valuing import most_paid
from agents.identification.catalogue import way_asked_for
from agents.identification.doubt import Doubt, Severity
from agents.identification.overlap import actions_that_matter
from agents.identification.support import Support
from confounded_envs import Dataset


@dataclass(frozen=True)
class Estimate(Interval):
    """The result of :func:`estimate_value`. Every figure is net of the agent's costs, if it has any.

    Attributes:
        refitted: whether the agent was fitted anew for each fold. The value is then that of its learning method on
            the other folds, which slightly understates that of the agent fitted on everything.
        behavior: the behavior agent's value.
        versus_behavior, versus_common: paired differences, this policy less the other. The second may be ``None``.
        caveats: the reasons that the data give not to trust the interval.
        bounds: under a bound on confounding, the estimated worst and best value. ``value`` is then the worst, and
            each interval reaches from below the worst case to above the best.
    """

    level: float
    method: str
    refitted: bool
    behavior: Interval
    versus_behavior: Interval
    versus_common: Interval | None
    caveats: tuple[str, ...] = ()
    bounds: tuple[float, float] | None = None

    @property
    def trusted(self) -> bool:
        return not self.caveats

    def __str__(self) -> str:
        return super().__str__() + ("" if self.trusted else f" (not to be trusted: {' '.join(self.caveats)})")


@dataclass(frozen=True)
class Appraisal:
    """An estimate, and what is behind it, which a report uses again."""

    estimate: Estimate
    valuation: Valuation
    doubts: tuple[Doubt, ...] = ()

    def doubting(self, further: list[Doubt]) -> Appraisal:
        doubts = (*self.doubts, *further)
        caveats = tuple(doubt.text for doubt in doubts if doubt.severity > Severity.NOTE)
        return Appraisal(replace(self.estimate, caveats=caveats), self.valuation, doubts)


def appraise(entries: Entries, data: Dataset, options: Options) -> Appraisal:
    data = completed(data, np.random.default_rng(options.seed))
    way = way_asked_for(data, options.sensitivity, options.method)
    if way:
        data = way.part_of(data)
    if way and data.lengths.max() == 1:
        valuation = value_one_step(entries, data, way, options)
    else:
        valuation = value_episodes(entries, data, options)
    estimate = _estimate(valuation)
    return Appraisal(estimate, valuation).doubting(_doubts(valuation, estimate, options))


def _estimate(valuation: Valuation) -> Estimate:
    draws = valuation.draws
    gains = valuation.gains
    policy = valuation.policy.widened(draws.imputation_variance(gains))
    return Estimate(
        **vars(draws.value(policy if gains.lower.any() else valuation.behavior)),
        level=draws.level,
        method=valuation.method,
        refitted=valuation.refitted,
        behavior=draws.value(valuation.behavior),
        versus_behavior=draws.gain(gains),
        versus_common=draws.gain(policy.less(valuation.common)) if valuation.common else None,
        bounds=None if policy.upper is None else draws.bounds(policy),
    )


def _doubts(valuation: Valuation, estimate: Estimate, options: Options) -> list[Doubt]:
    """Those about the way come first, and those about the interval's width last."""
    data = valuation.data
    matter = actions_that_matter(data, valuation.chosen)
    doubts = [Doubt(check.name, check.message) for check in valuation.checks if check.failed]
    doubts += valuation.scrutiny.doubts(data, valuation.strength, matter)
    doubts += support_doubts(Support.fit(data, valuation.way), data, valuation.chosen)
    doubts += valuation.doubts
    doubts += lost_outcome_doubts(data) + held_arm_doubts(data)
    if valuation.scores_episodes:
        doubts += information_doubts(data, valuation.draws, valuation.gains.lower, matter)
    if estimate.bounds is None:
        doubts += range_doubts(data, estimate, estimate.versus_behavior, data.horizon * most_paid(options.costs))
    return doubts
