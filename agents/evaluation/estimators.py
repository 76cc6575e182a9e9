"""Which estimator values a policy over several steps. See "Intervals and the verdict" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.models.counts.model import CountEstimator, are_counts_thin, can_count
from agents.models.estimator import PAST, Estimator
from agents.models.evidence import Evidence
from agents.models.fitted_q.estimator import PooledEstimator
from agents.models.world.model import WorldEstimator, needs_world
from agents.paper.estimators.operator_values import OperatorEstimator, has_operators
from agents.paper.estimators.recursion import RECURSIONS, Recursion

#: Those that are not named after a way.
ESTIMATORS: dict[str, Estimator] = {
    each.name: each for each in (CountEstimator(), WorldEstimator(), OperatorEstimator(), *map(Recursion, RECURSIONS))
}


def estimator_for(log: Evidence, reads: set[str]) -> Estimator | None:
    """For policies that read these inputs. Those that assume least come first."""
    data = log.data
    pooled = PooledEstimator(log.way) if log.way and log.sequential and not reads & PAST else None
    if pooled and log.is_unconfounded:
        return pooled
    is_counted = can_count(log) and log.is_finite
    if is_counted and (reads & PAST or not are_counts_thin(log)):
        return CountEstimator()
    is_discrete = log.sequential and log.is_sample and has_operators(log)
    if not is_counted and not (is_discrete and log.way is None) and needs_world(log):
        return WorldEstimator()
    if is_discrete and data.advised.all():
        return OperatorEstimator()
    if pooled and np.array_equal(data.action, data.recommendation):
        return pooled
    return recursion_for(log, reads)


def recursion_for(log: Evidence, reads: set[str]) -> Estimator | None:
    return next((ESTIMATORS[name] for name in RECURSIONS if ESTIMATORS[name].can_value(log, reads)), None)
