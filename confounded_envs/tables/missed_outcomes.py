"""Visits with no outcome, in a trial whose patients each keep one arm. Their other visits stand in for them."""

from __future__ import annotations

import numpy as np
from scipy import stats

from confounded_envs.support import Array, cell_index, counted
from confounded_envs.tables.episodes import Order, identifiers
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.roles import Roles

EVEN_LEVEL = 0.01


def with_missed_outcomes(parser: Parser, roles: Roles, reward: Array, order: Order) -> Array:
    """A missed outcome is the mean of its arm at its visit, plus the patient's mean distance from those.

    So an analysis is that of the mean over the visits seen. If the arms miss unequally, none is filled in, and the
    report counts them as lost.
    """
    seen = ~np.isnan(reward[order.rows])
    if roles.randomized is not True or order.first.all() or seen.all():
        return reward
    outcome = np.nan_to_num(reward[order.rows])
    arm = identifiers(parser.labelled(roles.action))[order.rows]
    patient = np.cumsum(order.first) - 1
    cell = cell_index(np.column_stack([arm, order.steps]))
    keeps_arms = (arm >= 0).all() and (arm == arm[order.first][patient]).all()
    is_copied = len(np.unique(np.column_stack([patient, outcome])[seen], axis=0)) <= len(order.lengths)
    if not keeps_arms or is_copied or not np.bincount(cell, seen).all() or _is_uneven(seen, arm):
        return reward

    usual = (np.bincount(cell, outcome) / np.bincount(cell, seen))[cell]
    visits = np.bincount(patient, seen)
    distance = np.bincount(patient, (outcome - usual) * seen) / np.maximum(visits, 1)
    missed = ~seen & (visits > 0)[patient]
    filled = reward.copy()
    filled[order.rows[missed]] = (usual + distance[patient])[missed]
    if missed.any():
        rows = counted(missed.sum(), "row")
        parser.notes.append(f"{roles.reward!r} is missing in {rows}, each filled in from that episode's other visits")
    return filled


def _is_uneven(seen: Array, arm: Array) -> bool:
    counts = np.array([np.bincount(arm, seen), np.bincount(arm, ~seen)])
    return bool(stats.chi2_contingency(counts[:, counts.any(axis=0)]).pvalue < EVEN_LEVEL)
