"""Visits with no outcome or no row, in a trial whose patients each keep one arm. Their other visits stand in."""

from __future__ import annotations

import numpy as np
from scipy import stats

from confounded_envs.data.episode_arrays import STEP_FIELDS, EpisodeArrays, Log
from confounded_envs.support import Array, cell_index, counted
from confounded_envs.tables.episodes import Order, identifiers
from confounded_envs.tables.follow_up import MOVED_UP, UNEVEN_ENDINGS
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.roles import Roles

EVEN_LEVEL = 0.01


def with_missed_outcomes(parser: Parser, roles: Roles, reward: Array, order: Order) -> Array:
    """If the arms miss unequally, none is filled in, and the report counts them as lost."""
    seen = ~np.isnan(reward[order.rows])
    if roles.randomized is not True or order.first.all() or seen.all():
        return reward
    outcome = np.nan_to_num(reward[order.rows])
    arm = identifiers(parser.labelled(roles.action))[order.rows]
    patient = np.cumsum(order.first) - 1
    cell = cell_index(np.column_stack([arm, order.steps]))
    keeps_arms = (arm >= 0).all() and (arm == arm[order.first][patient]).all()
    is_copied = len(np.unique(np.column_stack([patient, outcome])[seen], axis=0)) <= len(order.lengths)
    if not keeps_arms or is_copied or not np.bincount(cell, seen).all() or _evenness(seen, arm) < EVEN_LEVEL:
        return reward

    missed = ~seen & (np.bincount(patient, seen) > 0)[patient]
    filled = reward.copy()
    filled[order.rows[missed]] = _expected(outcome, seen, patient, arm, order.steps)[missed]
    if missed.any():
        rows = counted(missed.sum(), "row")
        parser.notes.append(f"{roles.reward!r} is missing in {rows}, each filled in from that episode's other visits")
    return filled


def with_absent_visits(data: Log, times: Array) -> Log:
    """A visit with no row is a missed outcome too. It gets a copy of the row before it, or else of the first."""
    steps = _visit_numbers(data, times)
    last = steps[data.starts + data.lengths - 1] + 1
    dropout = data.schema.dropout
    # Unless the table says otherwise, the last visits are missed as the others are.
    misses_last = UNEVEN_ENDINGS not in data.notes if dropout is None else dropout and (last > data.lengths).any()
    lengths = np.where(~data.truncated & bool(misses_last), last.max(), last)
    if not len(steps) < lengths.sum() <= 2 * len(steps) or not _is_measured(data.reward, data):
        return data
    visits = Order(np.arange(lengths.sum()), lengths)
    patient = np.cumsum(visits.first) - 1
    seen = np.isin(visits.rows, np.flatnonzero(visits.first)[data.episode] + steps)
    source = np.maximum(np.cumsum(seen) - 1, data.starts[patient])
    arm = data.action[data.starts][patient]

    def filled(outcome: Array) -> Array:
        if _is_measured(outcome, data):
            return np.where(seen, outcome[source], _expected(outcome[source], seen, patient, arm, visits.steps))
        return outcome[source] * seen

    arrays = {name: values[source] for name in STEP_FIELDS if (values := getattr(data, name)) is not None}
    arrays["reward"] = filled(data.reward)
    if data.guard is not None:
        arrays["guard"] = np.column_stack([filled(each) for each in data.guard.T])
    note = f"{counted((~seen).sum(), 'visit')} had no row, each filled in from that episode's other visits"
    note += f", so that a total is over {lengths.max()}"
    if (lengths > last).any() and dropout is None:
        note += ". If those that end sooner truly finished, pass dropout=False"
    intake = data.intake
    if intake and (evenness := _evenness(seen, arm)) < EVEN_LEVEL:
        lost = np.bincount(arm[~seen], minlength=data.n_actions) + intake.no_outcome
        intake = intake._replace(no_outcome=tuple(lost.tolist()), evenness=min(evenness, intake.evenness))
    notes = [*(each for each in data.notes if not each.endswith(MOVED_UP)), note]
    horizon = max(data.horizon, lengths.max())
    whole = data.replace(**arrays, lengths=lengths, horizon=horizon, intake=intake, notes=notes)
    whole.table_rows = None if data.table_rows is None else data.table_rows[source]
    return whole


def _visit_numbers(data: EpisodeArrays, times: Array) -> Array:
    """By the schedule, if one episode has every time that any has. Else by their order."""
    schedule, place = np.unique(times, return_inverse=True)
    return place if len(schedule) == data.lengths.max() else data.t


def _is_measured(outcome: Array, data: EpisodeArrays) -> bool:
    """At each visit. One that varies only on last rows is of the whole episode, or of the event that ended it."""
    return bool(np.ptp(outcome[data.t + 1 < data.lengths[data.episode]]) > 0)


def _expected(outcome: Array, seen: Array, patient: Array, arm: Array, step: Array) -> Array:
    """The mean of its arm at its visit, plus the patient's mean distance from those.

    So an analysis is that of the mean over the visits seen.
    """

    def mean_by(key: Array, values: Array, otherwise: Array | float) -> Array:
        count = np.bincount(key, seen)[key]
        return np.where(count > 0, np.bincount(key, values * seen)[key] / np.maximum(count, 1), otherwise)

    usual = mean_by(cell_index(np.column_stack([arm, step])), outcome, mean_by(arm, outcome, 0.0))
    return usual + mean_by(patient, outcome - usual, 0.0)


def _evenness(seen: Array, arm: Array) -> float:
    """The p-value of the arms missing alike."""
    counts = np.array([np.bincount(arm, seen), np.bincount(arm, ~seen)])
    return float(stats.chi2_contingency(counts[:, counts.any(axis=0)]).pvalue)
