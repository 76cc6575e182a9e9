"""Each episode's score under some policies, where the method follows whole episodes.

See "Intervals and the verdict" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agents.core.folds import next_seed
from agents.evaluation.estimators import ESTIMATORS, estimator_for, recursion_for
from agents.evaluation.options import Options, Refit
from agents.evaluation.probing import inputs_read
from agents.identification.catalogue import WAYS, allowed_ways, choose_way
from agents.models.estimator import EpisodeScores, Estimator, Folds, logged_chances
from agents.models.evidence import Evidence
from agents.models.fitted_q.estimator import PooledEstimator
from agents.paper.estimators.recursion import RECURSIONS, Recursion
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike, follow
from confounded_envs.support import Array, progress


class Valued(NamedTuple):
    """``chosen`` is one of the policy's fits on the logged rows."""

    method: Estimator
    evidence: Evidence
    found: EpisodeScores
    chosen: Array


def sequential_scores(entries: Mapping[str, PolicyLike | Refit], data: Dataset, options: Options) -> Valued:
    """Unless a method is named, another is taken if the policies turn out to read more than the first allows."""
    evidence = _evidence(data, options)
    refits = {name: each for name, each in entries.items() if isinstance(each, Refit)}
    given = {name: each for name, each in entries.items() if not isinstance(each, Refit)}
    reads = set[str]().union(
        *(inputs_read(each, data) for each in given.values()), *(each.reads or () for each in refits.values())
    )
    method = _method(evidence, reads, options)
    folds = _folds(method, evidence, given, refits, options)
    for name in (name for name, each in refits.items() if each.reads is None):
        progress(f"refitting: {name}")
        reads = reads.union(*(inputs_read(folds.policy(name, k), data) for k in range(folds.count)))
    method = _method(evidence, reads, options)

    unlogged = (data.action != data.recommendation).any() or (method.name in WAYS and data.truncated.any())
    if data.advised.any() and unlogged:
        folds.given["behavior"] = follow
    found = method.values(folds)
    return Valued(method, evidence, found, logged_chances(folds.policy("policy", 0), data))


def _evidence(data: Dataset, options: Options) -> Evidence:
    way = choose_way(data, method=options.method) if options.method in WAYS else next(iter(allowed_ways(data)), None)
    log = Evidence(data.replace(u=None, final={}), way, next_seed(np.random.default_rng(options.seed)))
    log.for_report = True
    return log


def _method(log: Evidence, reads: set[str], options: Options) -> Estimator:
    method = _named(log, options.method) if options.method != "auto" else _automatic(log, reads)
    if options.bridge is not None:
        if options.method not in ("auto", *RECURSIONS):
            raise ValueError(
                f"over several steps the method {method.name!r} takes no bridge of your own: use 'plug_in'"
            )
        if method.name not in RECURSIONS:
            method = recursion_for(log, reads) or ESTIMATORS["v_bridge"]
        method = Recursion(method.name, options.bridge)
    method.check(log, reads)
    return method


def _named(log: Evidence, name: str) -> Estimator:
    return ESTIMATORS.get(name) or PooledEstimator(choose_way(log.data, method=name))


def _automatic(log: Evidence, reads: set[str]) -> Estimator:
    """V-bridges assume the most, so where the log has the roles of a way, that way answers or says why it cannot."""
    found = estimator_for(log, reads)
    is_last_resort = isinstance(found, Recursion) and not log.data.w.size
    if found is None or (is_last_resort and any(way.has_roles(log.data) for way in WAYS.values())):
        return PooledEstimator(choose_way(log.data))
    return found


def _folds(
    method: Estimator, log: Evidence, given: dict[str, PolicyLike], refits: dict[str, Refit], options: Options
) -> Folds:
    is_split = log.is_sample and (refits or method.cross_fits)
    count = (options.folds or method.folds) if is_split else 1
    return Folds(log, count, given, {name: each.on for name, each in refits.items()})
