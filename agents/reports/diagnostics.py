"""The reasons to doubt a learned policy, as far as data can show them.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agents.agent.base import Agent, terms_of
from agents.agent.withholding import HARMED_GUARD, REJECTED
from agents.core.errors import NotApplicable
from agents.core.incumbent import as_read, lacks_adviser, with_incumbent
from agents.core.inputs import dummies
from agents.evaluation.appraisal import Appraisal
from agents.evaluation.intervals import Interval
from agents.evaluation.options import Options
from agents.evaluation.verdict import NO_EVIDENCE, verdict_of
from agents.identification.catalogue import PROXIES, allowed_ways
from agents.identification.doubt import Doubt, Severity
from agents.identification.overlap import overlap_of, poor_overlap
from agents.identification.way import Way
from agents.regression.strength import proxy_strength
from agents.reports.analyses import Analyses, attempt
from agents.reports.answer import answer
from agents.reports.estimate import appraise_policy
from agents.reports.findings import Findings, Sensitivity, arms_of
from agents.reports.fit_page import fit_page
from agents.reports.guards import guard_doubts, guard_effects
from agents.reports.reasons import leaves_of
from agents.reports.regimes import FixedRegimes
from agents.reports.subgroups import By, subgroup_labels, subgroups
from confounded_envs import Dataset
from confounded_envs.support import Array, PathLike, long_job, progress, quietly


class Diagnostics(Findings):
    """The result of :func:`diagnose`. ``str()`` gives the summary, and :meth:`to_html` the report."""

    def __repr__(self) -> str:
        return f"Diagnostics(verdict={self.verdict!r}, warnings={list(self.warnings)})"

    def __str__(self) -> str:
        return fit_page(self).to_text()

    @property
    def _stored_verdict(self) -> str:
        return HARMED_GUARD if HARMED_GUARD in self.warnings else self.verdict

    def store_verdict(self) -> None:
        """Store the verdict and the estimated gain in the agent, as ``superrl fit`` does. ``predict`` then obeys it."""
        self.agent.verdict_ = self._stored_verdict
        if self.estimate:
            self.agent.predicted_gain_ = self.estimate.versus_behavior.value

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page, with plots."""
        fit_page(self).write_html(path)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain JSON."""
        data = self.data
        unknown = dict.fromkeys(() if self.knows_means else ("value", "stderr", "low", "high", "behavior"))
        return {
            "verdict": self.verdict,
            "warnings": self.warnings,
            "episodes": len(data),
            "steps": len(data.action),
            "rows_read": data.intake.rows if data.intake else len(data.action),
            "arms": [asdict(arm) for arm in arms_of(data)],
            "balance": [each._asdict() | {"means": list(each.means.values())} for each in self.balance],
            "actions": list(data.schema.labels),
            "notes": list(data.notes),
            "choices": self.agent._choices(),
            "estimate": asdict(self.estimate) | unknown if self.estimate else None,
            "proxy_strength": [{"action": label, **asdict(each)} for label, each in self.strength.items()],
            "rare_share": list(self.rare_share.values()),
            "state_accuracy": self.state_accuracy,
            "advice_f": self.advice_f,
            "override_share": self.override_share,
            "guards": [each.to_dict() for each in self.guards],
            "overrides": self.overrides.tolist(),
            "effects": [{"logged": c, "instead": a, **asdict(gain)} for (c, a), gain in self.effects.items()],
            "conditions": self.conditions,
            "answer": answer(self),
            "way": self.way,
            "assumptions": list(self.assumptions),
            "minimize": data.schema.minimize,
            "control": self.control,
            "columns": data.describe().to_dict("records"),
            "comparisons": [
                {"policy": name, **asdict(gain), "naive": self.naive.get(name)}
                for name, gain in self.comparisons.items()
            ],
            "average_effects": [{"action": label, **asdict(effect)} for label, effect in self.average_effects.items()],
            "tailoring": asdict(self.tailoring) if self.tailoring else None,
            "regimes": asdict(self.regimes) if self.regimes else None,
            "leaves": [asdict(each) for each in self.leaves],
            "reliances": [asdict(each) for each in self.reliances],
            "budget_curve": [{"share": share, **asdict(gain)} for share, gain in self.budget_curve.items()],
            "fifths": [{"predicted": each.predicted, **asdict(each.gain)} for each in self.fifths],
            "other_ways": {name: asdict(gain) for name, gain in self.other_ways.items()},
            "sensitivity": _sensitivity_json(self.sensitivity) if self.sensitivity else None,
            "leak": self.leak,
            "checks": [{"claim": x.claim, "p_value": x.p_value, "refuted": x.failed} for x in self.checks],
            "subgroups": [asdict(each) for each in self.subgroups],
            "survival": [{"time": t, "expert": asdict(x), "policy": asdict(y)} for t, (x, y) in self.survival.items()],
        }


def _sensitivity_json(found: Sensitivity) -> dict[str, Any]:
    curve = [
        {"bound": g, "worst": worst, "best": best, "low": x.low, "high": x.high}
        for g, (worst, best, x) in found.curve.items()
    ]
    return {"curve": curve, "turns_at": found.turns_at, "columns": found.columns}


@long_job()
def diagnose(
    agent: Agent,
    data: Dataset,
    level: float = 0.95,
    seed: int | None = 0,
    *,
    by: By | None = None,
    sensitivity: float | None = None,
) -> Diagnostics:
    """Estimate a fitted agent's value, check what can be checked, and give a verdict.

    No check can show that the way of identification is valid: the report says which assumptions stay untested.
    A loss or a harmed guard on the agent's own log is stored in its ``verdict_``, so that ``predict`` refuses.

    Args:
        by: also give the gain within subgroups. Name columns of the state or Z, as in ``["sex", "age"]``. For any
            other, give a label for each episode or for each row of the table, as in ``{"ward": table.ward}``.
        sensitivity: bound the gain under this much confounding. By default the agent's own.
    """
    if not isinstance(agent, Agent) or not isinstance(data, Dataset):
        raise TypeError("diagnose takes one of this package's agents, and a Dataset")
    if data.probability is not None:
        raise ValueError("diagnose takes a sample, and this Dataset holds exact frequencies")
    groups = subgroup_labels({} if by is None else by, data.flattened())
    data = as_read(data)
    found = _findings(agent, data, level, seed, groups, sensitivity)
    if found._stored_verdict in REJECTED and agent.fingerprint_.is_of(data):
        agent.verdict_ = found._stored_verdict
    return found


def _findings(
    agent: Agent,
    recorded: Dataset,
    level: float,
    seed: int | None,
    groups: dict[str, pd.Series],
    sensitivity: float | None,
) -> Diagnostics:
    data = with_incumbent(recorded)
    actions = agent._own_actions(data)
    overridden = actions != data.recommendation
    options = terms_of(agent, data, Options(level, seed=seed, sensitivity=sensitivity))

    appraisal, doubts = _appraise(agent, data, options, has_adviser=not lacks_adviser(recorded))
    valuation = appraisal.valuation if appraisal else None
    way = valuation.way if valuation else next(iter(allowed_ways(data)), PROXIES)
    guards = guard_effects(agent, recorded, options)
    doubts += guard_doubts(guards)

    progress("checking the overlap")
    overlap = overlap_of(recorded, np.random.default_rng(seed))
    if not (way.is_unconfounded or (valuation and valuation.counts_thin_logs)):  # Draws try what an expert would not.
        doubts += poor_overlap(data, overlap, actions)
    advice_codes = dummies(data.recommendation, data.n_actions)
    link = proxy_strength(data.w, advice_codes, data.observation) if data.w.size else None
    has_expert = recorded.advised.any() and agent.incumbent_ is None
    if has_expert and (why := way.scrutiny.why_uninformative(overlap, link)):
        text = f"The recommendation may show nothing that the state does not: {why}."
        doubts.append(Doubt("uninformative recommendation", text, Severity.NOTE))

    advised = data.advised if data.advised.any() else ~data.advised
    overrides = np.zeros((data.n_actions, data.n_actions), dtype=int)
    np.add.at(overrides, (data.recommendation[advised], actions[advised]), 1)
    weight = None if data.weight is None else data.weight[data.episode][advised]
    regimes = FixedRegimes.of(agent, data)
    found = Diagnostics(
        estimate=appraisal.estimate if appraisal else None,
        strength=valuation.strength if valuation else way.scrutiny.strengths(data),
        relevance=way.scrutiny.relevance,
        rare_share=dict(zip(data.schema.labels, overlap.rare.mean(axis=0).tolist(), strict=True)),
        state_accuracy=overlap.state_accuracy,
        advice_f=link.f_statistic if link else None,
        overrides=overrides,
        balance=way.scrutiny.balance(data),
        weighted_share=None if weight is None else float(np.average(overridden[advised], weights=weight)),
        override_profile=_profile(data, advised & overridden) if data.advised.any() else [],
        propensities=overlap.chances,
        agent=agent,
        data=recorded,
        guards=guards,
        leaves=leaves_of(agent, data),
        regimes=regimes.described(actions) if regimes else None,
        way=way.name,
        assumptions=(*way.assumptions(recorded), *(valuation.assumptions if valuation else ())),
        checks=valuation.checks if valuation else [],
    )
    if appraisal is None:
        return replace(found, warnings=_warnings(doubts))

    gain = appraisal.estimate.versus_behavior
    by_group = partial(subgroups, groups, appraisal.valuation, data, overridden)
    found = replace(found, subgroups=attempt("subgroups", by_group, found.left_out) or [])
    if appraisal.valuation.cross_fit:
        progress("comparing policies, and checking the gains")
        with quietly():
            found = Analyses(appraisal.valuation, gain, options).added_to(found, data)
    if regimes:
        found = regimes.added_to(found, appraisal)
    doubts += _disagreement(way, gain, found.other_ways)
    verdict = verdict_of(gain, doubts) if overridden.any() else NO_EVIDENCE
    return replace(found, verdict=verdict, warnings=_warnings(doubts))


def _warnings(doubts: list[Doubt]) -> dict[str, str]:
    """By name, the gravest first."""
    texts: dict[str, list[str]] = {}
    for doubt in sorted(doubts, key=lambda each: -each.severity):
        texts.setdefault(doubt.name, []).append(doubt.text)
    return {name: " ".join(own) for name, own in texts.items()}


def _appraise(agent: Agent, data: Dataset, options: Options, has_adviser: bool) -> tuple[Appraisal | None, list[Doubt]]:
    """The value, and whatever is in doubt or kept it from being estimated."""
    with quietly() as messages:
        try:
            appraisal = appraise_policy(agent, data, options, common=None if has_adviser else False, unrestricted=True)
        except NotApplicable as error:
            return None, [Doubt("estimate", f"The value could not be estimated: {error}.")]
    doubts = list(appraisal.doubts)
    if messages:
        text = f"In estimating the value: {'; '.join(sorted(set(messages)))}."
        doubts.append(Doubt("fallbacks", text, Severity.NOTE))
    return appraisal, doubts


def _disagreement(way: Way, gain: Interval, others: dict[str, Interval]) -> list[Doubt]:
    """Nothing says which way fails, unless one rests on draws. So the verdict stands only if it is the same by each."""

    def lies_below(lower: Interval, upper: Interval) -> bool:
        """By more than the parts of their intervals that face each other allow."""
        return bool(upper.value - lower.value > np.hypot(lower.high - lower.value, upper.value - upper.low))

    apart = {name: other for name, other in others.items() if lies_below(gain, other) or lies_below(other, gain)}
    if not apart:
        return []
    text = (
        f"The gain found by {way.name} differs beyond chance from that by {' and by '.join(apart)}, so the "
        "assumptions of at least one of them fail."
    )
    stands = way.is_unconfounded or all(verdict_of(other) == verdict_of(gain) for other in apart.values())
    return [Doubt("ways disagree", text, Severity.PRESSING if stands else Severity.BARS_VERDICT)]


def _profile(data: Dataset, overridden: Array) -> list[tuple[str, float, float]]:
    """The features, those that differ most first."""
    if overridden.all() or not overridden.any():
        return []
    names = data.schema.features("state") + data.schema.features("z")
    columns = np.hstack([data.observation, data.z])
    inside = columns[overridden].mean(axis=0)
    outside = columns[~overridden].mean(axis=0)
    order = np.argsort(-np.abs(inside - outside) / (columns.std(axis=0) + 1e-300), kind="stable")
    return [(names[i], float(inside[i]), float(outside[i])) for i in order]
