"""Each episode's score under some policies, where the method follows whole episodes.

See "Methods" in docs/method.md.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from agents.core.costs import Costs
from agents.core.folds import next_seed
from agents.evaluation.estimators import REPORTING, reporter
from agents.evaluation.options import Options, Refit
from agents.evaluation.probing import inputs_read
from agents.identification.catalogue import WAYS, allowed_ways, choose_way, has_roles
from agents.models.base import EpisodeScores, Folds, Method, logged_chances
from agents.models.evidence import Evidence, Request
from agents.paper.estimators.recursion import RECURSIONS, Recursion
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import Array, progress


class Valued(NamedTuple):
    """``chosen`` is one of the policy's fits on the logged rows."""

    method: Method
    evidence: Evidence
    found: EpisodeScores
    chosen: Array


def sequential_scores(entries: dict[str, Any], data: Dataset, options: Options) -> Valued:
    """Unless a method is named, another is taken if the policies turn out to read more than the first allows."""
    evidence = _evidence(data, options)
    refits = {name: each for name, each in entries.items() if isinstance(each, Refit)}
    given = {name: each for name, each in entries.items() if name not in refits}
    reads = set[str]().union(
        *(inputs_read(each, data) for each in given.values()), *(each.reads or () for each in refits.values())
    )
    method = _method(evidence, reads, options)
    folds = _folds(method, evidence, given, refits, options)
    for name in (name for name, each in refits.items() if each.reads is None):
        progress(f"refitting: {name}")
        reads = reads.union(*(inputs_read(folds.policy(name, k), data) for k in folds))
    method = _method(evidence, reads, options)

    unlogged = (data.action != data.recommendation).any() or (method.name in WAYS and data.truncated.any())
    if data.advised.any() and (unlogged or method.values_the_expert):
        folds.given["behavior"] = follow
    found = method.values(folds)
    return Valued(method, evidence, found, logged_chances(folds.policy("policy", 0), data))


def _evidence(data: Dataset, options: Options) -> Evidence:
    way = choose_way(data, method=options.method) if options.method in WAYS else next(iter(allowed_ways(data)), None)
    request = Request(way, bool(data.advised.any()), True, Costs.of(data.schema.labels, None, 0.0))
    evidence = Evidence(data.replace(u=None, final={}), request, next_seed(np.random.default_rng(options.seed)))
    evidence.for_report = True
    return evidence


def _method(evidence: Evidence, reads: set[str], options: Options) -> Method:
    data = evidence.data
    name = options.method
    if name == "auto":
        found = reporter(evidence, reads)
        is_last_resort = isinstance(found, Recursion) and not data.w.size
        if found is None or (is_last_resort and _has_other_roles(data)):
            found = REPORTING[choose_way(data).method]
        name = found.name
    if options.bridge is not None and name not in RECURSIONS:
        if options.method != "auto":
            raise ValueError(f"over several steps the method {name!r} takes no bridge of your own: use 'plug_in'")
        name = next(
            (
                each
                for each in RECURSIONS
                if REPORTING[each].suits_report(evidence, reads) and REPORTING[each].obstacle(evidence) is None
            ),
            "v_bridge",
        )
    method = Recursion(name, options.bridge) if name in RECURSIONS else REPORTING[name]
    method.check(evidence, reads)
    return method


def _has_other_roles(data: Dataset) -> bool:
    return any(has_roles(way, data) for way in WAYS.values())


def _folds(
    method: Method, evidence: Evidence, given: dict[str, Any], refits: dict[str, Refit], options: Options
) -> Folds:
    is_split = evidence.data.probability is None and (refits or method.cross_fits)
    count = (options.folds or method.folds) if is_split else 1
    return Folds(evidence, count, given, {name: each.on for name, each in refits.items()})
