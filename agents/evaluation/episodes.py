"""The scores of an estimator that follows whole episodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.folds import next_seed
from agents.core.imputation import has_gaps
from agents.evaluation.doubts import ending_doubts, unlike_refits
from agents.evaluation.estimators import estimator_for
from agents.evaluation.intervals import Draws, Scored, excess
from agents.evaluation.options import Options, Refit
from agents.evaluation.valuation import Entries, Valuation
from agents.identification.catalogue import WAYS, allowed_ways, way_behind
from agents.models.estimator import Estimator, Folds, inputs_read, logged_chances
from agents.models.evidence import Evidence
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import progress


def value_episodes(entries: Entries, data: Dataset, options: Options) -> Valuation:
    if options.costs:
        data = data.replace(reward=data.reward - options.costs.action[data.action])
    entry = entries["policy"]
    saved = None
    if isinstance(entry, Refit) and entry.saved is not None:
        saved = logged_chances(entry.saved, data)
        follows = saved[np.arange(len(saved)), data.recommendation] == 1
        if (follows & data.advised).all():  # It learned nothing that could flatter it.
            entries = entries | {"policy": entry.saved}
    estimator, folds = _estimator_and_folds(entries, data, options)
    found = estimator.values(folds)
    chosen = logged_chances(folds.policy("policy", 0), data)

    own = found.scores["policy"]
    if options.costs and options.costs.override:
        own = own - options.costs.override * estimator.overrides(folds)
    behavior = Scored(found.scores.get("behavior", np.add.reduceat(data.reward, data.starts)))
    policy = Scored(own, extra_variance=found.refit_variance if excess(own, behavior.lower).any() else 0.0)
    draws = Draws.of(data, options.level)
    if found.cluster is not None:
        draws = replace(draws, cluster=found.cluster)
    if data.blank is not None and has_gaps(data):
        # A draw adds the noise that the missing values would have had, and its model about as much.
        draws = replace(draws, imputed_share=2 * float(data.blank.mean(axis=0).max()))

    log = folds.evidence
    doubts = [*found.doubts, *estimator.doubts(log)]
    if saved is not None:
        doubts += unlike_refits(chosen, saved, data, draws.gain(policy.less(behavior)))
    if log.sequential:
        doubts += ending_doubts(data, estimator.bridges_cuts)
    way = way_behind(estimator.name, data)
    scrutiny = way.scrutiny_under(estimator.scrutiny)
    return Valuation(
        data=data,
        way=way,
        method=estimator.name,
        refitted=isinstance(entries["policy"], Refit),
        policy=policy,
        behavior=behavior,
        common=Scored(found.scores["common"]) if "common" in found.scores else None,
        draws=draws,
        chosen=chosen,
        scrutiny=scrutiny,
        checks=scrutiny.checks(log.checked),
        strength=scrutiny.strengths(log.checked),
        doubts=doubts,
        assumptions=estimator.assumptions if log.sequential else (),
        scores_episodes=found.cluster is None,
        counts_thin_logs=estimator.counts_thin_logs,
        scores_of=found.scores_of,
    )


def _estimator_and_folds(entries: Entries, data: Dataset, options: Options) -> tuple[Estimator, Folds]:
    """Unless a method is named, another is taken if the refits turn out to read more than the first allows."""
    way = WAYS.get(options.method) or next(iter(allowed_ways(data)), None)
    log = Evidence(data.replace(u=None, final={}), way, next_seed(np.random.default_rng(options.seed)))
    log.for_report = True
    refits = {name: each for name, each in entries.items() if isinstance(each, Refit)}
    given = {name: each for name, each in entries.items() if not isinstance(each, Refit)}
    reads = set[str]().union(
        *(inputs_read(each, data) for each in given.values()), *(each.reads or () for each in refits.values())
    )
    estimator = estimator_for(log, reads, options.method, options.bridge)
    is_split = log.is_sample and (refits or estimator.cross_fits)
    count = (options.folds or estimator.folds) if is_split else 1
    folds = Folds(log, count, given, {name: each.on for name, each in refits.items()}, estimator.takes_halves)
    for name in (name for name, each in refits.items() if each.reads is None):
        progress(f"refitting: {name}")
        reads = reads.union(*(inputs_read(folds.policy(name, k), data) for k in range(count)))
    estimator = estimator_for(log, reads, options.method, options.bridge)

    unlogged = (data.action != data.recommendation).any() or (estimator.name in WAYS and data.truncated.any())
    if data.advised.any() and unlogged:
        folds.given["behavior"] = follow
    return estimator, folds
