"""The values of some policies on one log, by whichever method applies. Policies are given, or refitted on each fold.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.core.imputation import completed, has_gaps
from agents.core.memo import memoised
from agents.evaluation.doubts import (
    actions_that_matter,
    information_doubts,
    lost_outcome_doubts,
    range_doubts,
    sequential_doubts,
    support_doubts,
)
from agents.evaluation.gaps import complete_rows_doubt, imputation_variance
from agents.evaluation.intervals import Draws, Interval, excess
from agents.evaluation.options import Options, Refit
from agents.evaluation.probing import inputs_read
from agents.evaluation.saved import UNLIKE, Likeness, unshared
from agents.evaluation.sequential import Valued, sequential_scores
from agents.evaluation.valuing import Valuer
from agents.identification.catalogue import PROXIES, TRIAL, WAYS, Way, allowed_ways, choose_way
from agents.identification.checks import Check, Scrutiny
from agents.identification.scores import Choices, Scores, repeats_for
from agents.identification.support import Support
from agents.identification.trial.model import PilotScorer
from agents.models.base import Method, logged_chances
from agents.paper.bridges.per_action import resolve_parts
from agents.paper.estimators.outcome_bridge import with_outcome_bridge
from agents.regression.strength import Strength
from confounded_envs import Dataset
from confounded_envs.support import Array, progress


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
    """An estimate and what is behind it, which a report uses again. ``data`` is the part of the log that was used.

    ``gains`` has each episode's score over the expert.
    For one step, ``policies`` and ``choices`` have each entry's policy for each of the valuer's folds. For several,
    ``method`` is the one that followed the episodes.
    """

    estimate: Estimate
    data: Dataset
    strength: dict[Any, Strength]
    doubts: dict[str, str]
    checks: list[Check]
    gains: Array
    way: Way | None = None
    valuer: Valuer | None = None
    policies: dict[str, list[Any]] = field(default_factory=dict)
    choices: dict[str, list[Choices]] = field(default_factory=dict)
    method: Method | None = None
    likeness: Likeness | None = None


def appraise(entries: dict[str, Any], data: Dataset, options: Options) -> Appraisal:
    """``entries`` has the ``"policy"``, and may have a ``"common"`` one and others. Each is a policy or a Refit."""
    data = completed(data, np.random.default_rng(options.seed))
    has_way = options.method in WAYS or (options.method == "auto" and allowed_ways(data))
    is_bounded = options.sensitivity is not None or options.method == "bounds"
    if is_bounded or (has_way and data.lengths.max() == 1):
        return _one_step(entries, data, choose_way(data, options.sensitivity, options.method), options)
    if options.method == TRIAL.method or (options.method == "auto" and allowed_ways(data)[:1] == [TRIAL]):
        data = TRIAL.part_of(data)
    if options.costs:
        data = data.replace(reward=data.reward - options.costs.action[data.action])
    policy = entries["policy"]
    saved = logged_chances(policy.saved, data) if isinstance(policy, Refit) and policy.saved is not None else None
    if saved is not None and data.advised.all() and (saved[np.arange(len(saved)), data.recommendation] == 1).all():
        entries = entries | {"policy": policy.saved}
        saved = None
    valued = sequential_scores(entries, data, options)
    return _from_episodes(valued, data, options, isinstance(entries["policy"], Refit), saved)


def _one_step(entries: dict[str, Any], data: Dataset, way: Way, options: Options) -> Appraisal:
    """One model for each fold serves the scores, and every learner that can read it."""
    if data.probability is not None:
        raise ValueError("bounds on a value take a sample, and this Dataset holds exact frequencies")
    if options.bridge is not None and (way is not PROXIES or data.weight is not None):
        raise ValueError("a bridge of your own goes only with proxies, and without sampling weights")
    rng = np.random.default_rng(options.seed)
    raw = way.part_of(data)
    data = way.prepared(raw)
    checks = way.scrutiny.checks(raw)
    refits = [each for each in entries.values() if isinstance(each, Refit)]
    for policy in entries.values():
        if not isinstance(policy, Refit):
            inputs_read(policy, data)
    bridge = None if options.bridge is None else resolve_parts(options.bridge, None, data)[0]
    cheap = options.folds is None and bridge is None and all(each.shares == way.method for each in refits)
    scores = Scores.cross_fit(way.fit, data, options.folds or 5, repeats_for(data) if cheap else 1, rng)
    if bridge is not None:
        scores = with_outcome_bridge(scores, bridge, rng)

    if way is TRIAL and not refits and PilotScorer.suits(Choices.of(entries["policy"], data), data):
        scores = Scores(data, [replace(x, scorer=PilotScorer(x.scorer, data, x.held_out)) for x in scores.folds])
    valuer = Valuer(scores, options.level, options.costs)
    policies = {}
    choices = {}
    scored = {}
    learned = [(fold.held_out, memoised(fold.model, "gains", "mean_gains")) for fold in scores.folds]
    for name, entry in entries.items():
        progress(f"scoring: {name}")
        if isinstance(entry, Refit):
            policies[name] = [entry(data.select(~held_out), way.method, model) for held_out, model in learned]
            choices[name] = [Choices.of(policy, data) for policy in policies[name]]
            scored[name] = valuer.scored(choices[name])
        else:
            policies[name] = [entry] * len(scores.folds)
            choices[name] = [Choices.of(entry, data)] * len(scores.folds)
            scored[name] = valuer.scored(choices[name][0])

    refitted = isinstance(entries["policy"], Refit)
    likeness = None
    if refitted and (saved := entries["policy"].saved) is not None:
        likeness = Likeness.of(Choices.of(saved, data), choices["policy"], scored["policy"], valuer)
        scored["policy"] = likeness.widened(scored["policy"])
        if likeness.replaces(valuer.draws.mean(scored["policy"].less(valuer.following).lower)):
            refitted = False
            scored["policy"] = likeness.scored
            choices["policy"] = [likeness.choices] * len(scores.folds)

    own = scored["policy"]
    strength = way.scrutiny.strengths(data)
    gain = own.less(valuer.following)
    if has_gaps(raw) and bridge is None and gain.lower.any():
        added = imputation_variance(valuer, choices["policy"], way, raw, rng)
        valuer.gap_share = added / (valuer.draws.covariance(gain.lower)[0, 0] + 1e-300)
        own = replace(own, refit_variance=own.refit_variance + added)
    value = valuer.interval(own if gain.lower.any() else valuer.following, is_gain=False)
    versus_behavior = valuer.interval(gain)
    chosen = valuer.held_out([each.logged for each in choices["policy"]])
    doubts = _shared_doubts(way.scrutiny, way, data, strength, checks, chosen)
    doubts |= information_doubts(data, valuer.draws, gain.lower, actions_that_matter(data, chosen))
    doubts |= lost_outcome_doubts(data)
    if way.method != "bounds":
        doubts |= range_doubts(data, value, versus_behavior, _most_paid(data, options))
    if has_gaps(raw):
        doubts |= complete_rows_doubt(valuer, choices["policy"], way, raw, versus_behavior)
    estimate = Estimate(
        **vars(value),
        level=options.level,
        method=way.method,
        refitted=refitted,
        behavior=valuer.interval(valuer.following, is_gain=False),
        versus_behavior=versus_behavior,
        versus_common=valuer.interval(own.less(scored["common"])) if "common" in scored else None,
        caveats=tuple(doubts.values()),
        bounds=(valuer.draws.mean(own.lower), valuer.draws.mean(own.upper)) if way.method == "bounds" else None,
    )
    return Appraisal(
        estimate, data, strength, doubts, checks, gain.lower, way, valuer, policies, choices, None, likeness
    )


def _most_paid(data: Dataset, options: Options) -> float:
    return data.horizon * float(np.abs(options.costs.action).max() + options.costs.override) if options.costs else 0.0


def _shared_doubts(
    scrutiny: Scrutiny, way: Way, data: Dataset, strength: dict[Any, Strength], checks: list[Check], chosen: Array
) -> dict[str, str]:
    doubts = {check.name: check.message for check in checks if check.failed}
    doubts |= scrutiny.doubts(data, strength, actions_that_matter(data, chosen))
    return doubts | support_doubts(Support.fit(data, way), data, chosen)


def _from_episodes(valued: Valued, data: Dataset, options: Options, refitted: bool, saved: Array | None) -> Appraisal:
    found = valued.found
    method = valued.method
    checked = valued.evidence.checked
    has_only_draws = data.randomized.any() and not data.w.size
    way = WAYS.get(method.name, TRIAL if has_only_draws else PROXIES)
    draws = Draws.of(data, options.level)
    own = found.scores["policy"]
    if found.cluster is not None:
        draws = replace(draws, cluster=found.cluster)
    behavior = found.scores.get("behavior", np.add.reduceat(data.reward, data.starts))
    if options.costs and options.costs.override:
        own = own - options.costs.of_overrides(data, valued.chosen)
    gains = excess(own, behavior)
    scrutiny = method.scrutiny if way is PROXIES else way.scrutiny
    strength = scrutiny.strengths(checked)
    checks = scrutiny.checks(checked)
    # One draw for the gaps adds the noise that the missing values would have had, and their model adds about as much.
    unknown = 2 * float(data.blank.mean(axis=0).max()) if data.blank is not None and has_gaps(data) else 0.0
    extra = found.refit_variance + (unknown and unknown * draws.covariance(gains)[0, 0])
    value = draws.interval(own, extra)
    versus_behavior = draws.interval(gains, extra * gains.any())
    doubts = _shared_doubts(scrutiny, way, data, strength, checks, valued.chosen)
    doubts |= found.doubts | lost_outcome_doubts(data)
    if saved is not None and (share := unshared(valued.chosen, saved, data)) > UNLIKE and versus_behavior.low > 0:
        doubts["unlike refits"] = (
            f"The gain is that of refits on part of the log, and the saved policy makes only {1 - share:.0%} of their "
            "overrides. Value it on other episodes."
        )
    if method.scores_episodes:
        doubts |= information_doubts(data, draws, gains, actions_that_matter(data, valued.chosen))
    doubts |= range_doubts(data, value, versus_behavior, _most_paid(data, options))
    doubts |= method.doubts(valued.evidence)
    if data.lengths.max() > 1:
        doubts |= sequential_doubts(data, method.bridges_cuts)
    estimate = Estimate(
        **vars(value),
        level=options.level,
        method=method.name,
        refitted=refitted,
        behavior=draws.interval(behavior),
        versus_behavior=versus_behavior,
        versus_common=draws.difference(own, found.scores["common"]) if "common" in found.scores else None,
        caveats=tuple(doubts.values()),
    )
    return Appraisal(estimate, data, strength, doubts, checks, gains, way, method=method)
