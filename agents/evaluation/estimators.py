"""Which estimator values a policy over several steps."""

from __future__ import annotations

import numpy as np

from agents.identification.catalogue import WAYS, choose_way
from agents.models.counts.model import CountEstimator, are_counts_thin, can_count
from agents.models.estimator import PAST, Estimator
from agents.models.evidence import Evidence
from agents.models.fitted_q.estimator import PooledEstimator
from agents.models.stages.model import StageEstimator, is_staged
from agents.models.world.model import WorldEstimator, needs_world, prefers_world
from agents.paper.bridges.base import Bridge
from agents.paper.estimators.operator_values import OperatorEstimator, has_operators
from agents.paper.estimators.recursion import RECURSIONS, Recursion

#: Those that are not named after a way.
ESTIMATORS: dict[str, Estimator] = {
    each.name: each for each in (CountEstimator(), WorldEstimator(), OperatorEstimator(), *map(Recursion, RECURSIONS))
}


def estimator_for(log: Evidence, reads: set[str], name: str, bridge: Bridge | None) -> Estimator:
    """For policies that read these inputs. ``name`` and ``bridge`` are the user's."""
    if name == "auto":
        estimator = _least_assuming(log, reads)
    else:
        by_way = StageEstimator if is_staged(log) else PooledEstimator
        estimator = ESTIMATORS.get(name) or by_way(choose_way(log.data, method=name))
    if bridge is not None:
        if name not in ("auto", *RECURSIONS):
            raise ValueError(f"over several steps the method {name!r} takes no bridge of your own: use 'plug_in'")
        if estimator.name not in RECURSIONS:
            estimator = recursion_for(log, reads) or ESTIMATORS["v_bridge"]
        estimator = Recursion(estimator.name, bridge)
    estimator.check(log, reads)
    return estimator


def _least_assuming(log: Evidence, reads: set[str]) -> Estimator:
    if log.way and is_staged(log):
        return StageEstimator(log.way)
    data = log.data
    pooled = PooledEstimator(log.way) if log.way and log.sequential and not reads & PAST else None
    if pooled and log.is_unconfounded:
        return pooled
    is_counted = can_count(log) and log.is_finite and not prefers_world(log)
    if is_counted and (reads & PAST or not are_counts_thin(log)):
        return CountEstimator()
    is_discrete = log.sequential and log.is_sample and has_operators(log)
    if not is_counted and not (is_discrete and log.way is None) and needs_world(log):
        return WorldEstimator()
    if is_discrete and data.advised.all():
        return OperatorEstimator()
    if pooled and np.array_equal(data.action, data.recommendation):
        return pooled
    # V-bridges assume the most, so where the log has the roles of a way, that way answers or says why it cannot.
    recursion = recursion_for(log, reads)
    if recursion and (data.w.size or not any(way.has_roles(data) for way in WAYS.values())):
        return recursion
    return PooledEstimator(choose_way(data))


def recursion_for(log: Evidence, reads: set[str]) -> Estimator | None:
    return next((ESTIMATORS[name] for name in RECURSIONS if ESTIMATORS[name].can_value(log, reads)), None)
