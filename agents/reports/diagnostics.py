"""The reasons to doubt a learned policy, as far as data can show them.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from agents.agent.base import Agent, terms_of
from agents.core.imputation import has_gaps
from agents.core.incumbent import as_read, lacks_adviser, with_incumbent
from agents.core.inputs import dummies
from agents.evaluation.appraisal import Appraisal, appraise
from agents.evaluation.doubts import QUALIFYING, actions_that_matter
from agents.evaluation.effects import average_effects, improvement_conditions, switching_effects
from agents.evaluation.intervals import Interval
from agents.evaluation.options import Options, Refit
from agents.evaluation.valuing import Valuer
from agents.identification.catalogue import PROXIES, STABLE_EXPERT, TRIAL, Way, allowed_ways
from agents.identification.overlap import Overlap, overlap_of
from agents.identification.trial.scrutiny import Imbalance, imbalances
from agents.regression.cells import is_discrete
from agents.regression.strength import proxy_strength
from agents.reports.analyses import Analyses
from agents.reports.estimate import entries_for
from agents.reports.findings import NO_EVIDENCE, Findings
from agents.reports.fit_json import fit_json
from agents.reports.fit_page import fit_page
from agents.reports.guards import guard_effects, guard_warnings
from agents.reports.subgroups import subgroup_labels, subgroups
from confounded_envs import Dataset, DataWarning
from confounded_envs.support import Array, PathLike, cell_index, long_job, one_hot, progress, quietly

MAX_RARE_SHARE = 0.1  # Of the overrides. Past it, the gain rests visibly on extrapolation.
PREDICTABLE = 0.98  # The state then all but fixes the advice, which can tell little of U.
MAX_EFFECT_ACTIONS = 8
UNBALANCED = (0.001, 0.1)  # The level, and the least gap in standard deviations.
#: Warnings that leave the verdict, and are still the first thing to know.
PRESSING = ("ways disagree", "unbalanced arms", "unsettled guard", "unlike populations")
MANY_LOST = 0.02


class Diagnostics(Findings):
    """The result of :func:`diagnose`. ``str()`` gives the summary, and :meth:`to_html` the report."""

    def __repr__(self) -> str:
        return f"Diagnostics(verdict={self.verdict!r}, warnings={list(self.warnings)})"

    def __str__(self) -> str:
        return fit_page(self).to_text()

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page, with plots."""
        fit_page(self).write_html(path)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain JSON."""
        return fit_json(self)


@long_job()
def diagnose(
    agent: Agent,
    data: Dataset,
    level: float = 0.95,
    seed: int | None = 0,
    *,
    by: Mapping[str, Any] | None = None,
    sensitivity: float | None = None,
) -> Diagnostics:
    """Estimate a fitted agent's value, check what can be checked, and give a verdict.

    No check can show that the way of identification is valid: the report says which assumptions stay untested.

    Args:
        by: a dictionary from a name to a label for each episode, such as ``{"sex": table.sex}``. The report then gives
            the gain within each subgroup.
        sensitivity: bound the gain under this much confounding. By default the agent's own.
    """
    if not isinstance(agent, Agent) or not isinstance(data, Dataset):
        raise TypeError("diagnose takes one of this package's agents, and a Dataset")
    if data.probability is not None:
        raise ValueError("diagnose takes a sample, and this Dataset holds exact frequencies")
    recorded = as_read(data)
    data = with_incumbent(recorded)
    rng = np.random.default_rng(seed)
    labels = data.schema.labels
    chosen = (agent.predict(data)[:, None] == np.array(labels)).argmax(axis=1)
    advised = data.advised if data.advised.any() else ~data.advised
    overrides = np.zeros((data.n_actions, data.n_actions), dtype=int)
    np.add.at(overrides, (data.recommendation[advised], chosen[advised]), 1)

    options = terms_of(agent, data, Options(level, seed=seed, sensitivity=sensitivity))
    groups = subgroup_labels(by or {}, len(data))
    appraisal, found = _appraise(agent, data, options, not lacks_adviser(recorded))
    estimate, way = (appraisal.estimate, appraisal.way) if appraisal else (None, None)
    way = way or next(iter(allowed_ways(data)), PROXIES)
    details = _details(appraisal, data, options) if appraisal and appraisal.valuer else {}
    if estimate and (apart := _disagreeing(estimate.versus_behavior, details.get("other_ways", {}))):
        found["ways disagree"] = (
            f"The gain found by {way.name} differs beyond chance from that by {' and by '.join(apart)}, so the "
            "assumptions of at least one of them fail."
        )

    progress("checking the overlap")
    overlap = overlap_of(recorded, rng)
    advice_codes = dummies(data.recommendation, data.n_actions)
    advice = proxy_strength(data.w, advice_codes, data.observation) if data.w.size else None
    found |= agent._doubts(way)
    decisive = found.keys() - {*QUALIFYING, "fallbacks", "ways disagree"}
    method = appraisal.method if appraisal else None
    counted = method is not None and method.counts_thin_logs
    if way is not TRIAL and not counted and (thin := _thin_actions(data, overlap, chosen)):
        found["poor overlap"] = f"The expert hardly ever takes {thin}, so its effect there is extrapolated."
        overridden = (chosen != data.action)[overlap.rows]
        if overlap.rare[overridden, chosen[overlap.rows][overridden]].sum() > MAX_RARE_SHARE * overridden.sum():
            decisive.add("poor overlap")
    balance = imbalances(data) if way is TRIAL else []
    found |= _imbalance_warning(balance, data) | _refit_warning(appraisal)
    decisive |= {"unbalanced arms"} & found.keys() if data.propensity is not None else set()
    guards = guard_effects(agent, recorded, options) if estimate else []
    found |= guard_warnings(guards)
    decisive |= {"harmed guard"} & found.keys()
    predictable = overlap.state_accuracy >= PREDICTABLE
    is_unlinked = way is PROXIES and advice is not None and advice.rank == 0
    if recorded.advised.any() and agent.incumbent_ is None and (predictable or is_unlinked):
        why = f"the state predicts {overlap.state_accuracy:.1%} of it" if predictable else "its link to W is not clear"
        found["uninformative recommendation"] = f"The recommendation may show nothing that the state does not: {why}."

    verdict = NO_EVIDENCE
    if estimate and not decisive and (chosen != data.recommendation).any():
        gain = estimate.versus_behavior
        verdict = "gain" if gain.low > 0 else "loss" if gain.high < 0 else verdict
    if lacks_adviser(recorded):
        details |= {"effects": {}, "conditions": {}}
    return Diagnostics(
        verdict=verdict,
        warnings=dict(sorted(found.items(), key=lambda item: item[0] not in {*decisive, *PRESSING})),
        estimate=estimate,
        strength=appraisal.strength if appraisal else way.scrutiny.strengths(data),
        rare_share=dict(zip(labels, overlap.rare.mean(axis=0).tolist(), strict=True)),
        state_accuracy=overlap.state_accuracy,
        advice_f=advice.f_statistic if advice else None,
        overrides=overrides,
        balance=balance,
        weighted_share=_weighted_share(data, chosen, advised),
        override_profile=_profile(data, advised & (chosen != data.recommendation)) if data.advised.any() else [],
        propensities=overlap.chances,
        agent=agent,
        data=recorded,
        guards=guards,
        way=way.name,
        assumptions=_assumptions(way, recorded) + (method.assumptions if method and data.lengths.max() > 1 else ()),
        checks=appraisal.checks if appraisal else [],
        subgroups=subgroups(groups, appraisal, data, chosen != data.recommendation, level) if appraisal else [],
        **{"effects": {}, "conditions": {}, **details},
    )


def _weighted_share(data: Dataset, chosen: Array, advised: Array) -> float | None:
    if data.weight is None:
        return None
    return float(np.average((chosen != data.recommendation)[advised], weights=data.weight[data.episode][advised]))


def _imbalance_warning(balance: list[Imbalance], data: Dataset) -> dict[str, str]:
    worst = next((each for each in balance if each.p_value < UNBALANCED[0] and each.size > UNBALANCED[1]), None)
    if worst is None:
        return {}
    upshot = "The stated propensity does not explain that, so the actions were not drawn as stated."
    if data.propensity is None:
        upshot = (
            "If the chances of the draw were set from recorded columns, that is allowed for, and they can be given as "
            "the propensity. If not, this is no trial."
        )
    feature = data.schema.spoken(worst.feature)
    gap = f"differ in {feature!r} by {worst.size:.2f} standard deviations before any action, far beyond chance"
    return {"unbalanced arms": f"The arms {gap}. {upshot}"}


def _refit_warning(appraisal: Appraisal | None) -> dict[str, str]:
    """Why a policy can look clearly good on its own rows, and still get no verdict."""
    if appraisal is None or appraisal.likeness is None:
        return {}
    own = appraisal.estimate.versus_behavior
    likeness = appraisal.likeness
    if not own.low <= 0 < likeness.gain.low:
        return {}
    return {
        "chosen on these rows": f"On the rows that chose it, the policy gains {likeness.gain}, which flatters it. "
        "Refits on part of the rows do not always choose alike, and the estimate is theirs. New cases would settle it."
    }


def _assumptions(way: Way, data: Dataset) -> tuple[str, ...]:
    found = [each for each in way.assumptions if data.advised.any() or each != STABLE_EXPERT]
    if data.randomized.all():
        found = [each.replace("as the rest, and as future", "as future") for each in found]
    if not data.advised.any():
        found = [each.replace("after the advice was given, ", "") for each in found if "or chosen" not in each]
    few = [int(cell_index(proxy).max()) + 1 for proxy in (data.z, data.w) if proxy.size and is_discrete(proxy)]
    if way is PROXIES and few:
        limit = f"What is hidden has at most {min(few)} levels: a proxy with so few values can stand for no more."
        found.insert(0, limit)
    own = []
    if data.intake and (lost := sum(data.intake.no_outcome)) > MANY_LOST * data.intake.rows:
        own.append(f"The {lost:,} missing outcomes are like those of similar rows that have one.")
    if data.survival is not None or (data.truncated.any() and data.schema.dropout is not False):
        own.append("Whether a case stays under observation depends only on what is recorded of it.")
    if has_gaps(data) and way is not TRIAL:
        own.append("Whether a value is missing depends only on what is recorded.")
    # A draw leaves little else to doubt, so there what this table lacks comes first.
    return (*own, *found) if way is TRIAL else (*found, *own)


def _appraise(
    agent: Agent, data: Dataset, options: Options, has_adviser: bool
) -> tuple[Appraisal | None, dict[str, str]]:
    """The value, and whatever went wrong or is in doubt."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            entries = entries_for(agent, data, options, common=None if has_adviser else False)
            if isinstance(entries["policy"], Refit) and (unrestricted := agent._unrestricted()):
                entries["unrestricted"] = unrestricted._refit(data)
            appraisal = appraise(entries, data, options)
        except ValueError as error:
            return None, {"estimate": f"The value could not be estimated: {error}."}
    found = dict(appraisal.doubts)
    if messages := sorted({str(each.message) for each in caught or () if each.category is DataWarning}):
        found["fallbacks"] = f"In estimating the value: {'; '.join(messages)}."
    return appraisal, found


def _details(appraisal: Appraisal, whole: Dataset, options: Options) -> dict[str, Any]:
    """The further findings of one step. Any that these data cannot support is listed, with the cause."""
    progress("comparing policies, and checking the gains")
    analyses = Analyses(appraisal, options)
    found = dict[str, Any]()
    gross = Valuer(analyses.scores, options.level, None, analyses.valuer.gap_share)
    data = appraisal.data
    parts: dict[str, Callable[[], Any]] = {
        "conditions": partial(improvement_conditions, analyses.scores),
        "sensitivity": analyses.sensitivity,
        "leak": analyses.leak,
        "survival": analyses.survival,
    }
    if data.n_actions <= MAX_EFFECT_ACTIONS:
        parts |= {"effects": partial(switching_effects, gross), "average_effects": partial(average_effects, gross)}
    if data.advised.any():
        parts |= {"budget_curve": analyses.budget_curve, "fifths": analyses.fifths}
        parts["other_ways"] = partial(analyses.other_ways, whole)
    left_out = {}
    with quietly():
        found["comparisons"], found["naive"] = analyses.comparisons()
        for name, part in parts.items():
            try:
                found[name] = part()
            except ValueError as error:
                left_out[name.replace("_", " ")] = str(error)
    return found | {"left_out": left_out}


def _disagreeing(gain: Interval, others: dict[str, Interval]) -> list[str]:
    """By the distance between the estimates, against the parts of their intervals that face each other."""

    def apart(lower: Interval, upper: Interval) -> bool:
        return bool(upper.value - lower.value > np.hypot(lower.high - lower.value, upper.value - upper.low))

    return [name for name, other in others.items() if apart(gain, other) or apart(other, gain)]


def _thin_actions(data: Dataset, overlap: Overlap, chosen: Array) -> str:
    """Those that matter, and that the expert hardly ever takes in many rows."""
    shares = overlap.rare.mean(axis=0)
    matter = actions_that_matter(data, one_hot(chosen, data.n_actions))
    thin = np.flatnonzero(matter & (shares > MAX_RARE_SHARE))
    return ", ".join(f"{data.schema.labels[action]!r} ({shares[action]:.0%} of rows)" for action in thin)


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
