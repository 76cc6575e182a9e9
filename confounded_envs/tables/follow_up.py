"""How episodes end in a table: where the outcome is written, and who left early."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from confounded_envs.support import Array, counted
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.parse_columns import Parser

LEAST_EPISODES = 5
UNEVEN_ENDINGS = (
    "episodes end sooner under some actions, and a shorter one adds up fewer outcomes. If some left before their "
    "outcomes were over, mark them with dropout. If each one truly finished, pass dropout=False"
)
MOVED_UP = "Steps are counted by rows, so they move up: add a row for the missed visit if the step matters"


class Outcomes(NamedTuple):
    """For each row of the table: its reward, whether it is a decision, and whether its episode was lost after it."""

    reward: Array
    decides: Array
    lost: Array


def read_outcomes(parser: Parser, name: str, reward: Array, no_action: Array, left: Array, order: Order) -> Outcomes:
    """An outcome may be given on each row, only on an episode's last, or once and copied onto all of its rows.

    A last row with no action is a visit that only measures the outcome of the decision before. ``left`` marks, on any
    of its rows, an episode that dropped out.
    """
    rows = order.rows
    reward = reward.copy()
    decides = np.ones(len(reward), dtype=bool)
    earlier = rows[~order.last]
    last = rows[order.last]
    lost = np.zeros(len(reward), dtype=bool)
    if not len(earlier):
        return Outcomes(reward, decides, lost)
    lost[rows] = np.repeat(np.add.reduceat(left[rows], np.flatnonzero(order.first)) > 0, order.lengths)
    if _is_copied(reward[rows], order):
        parser.notes.append(f"{name!r} is the same on every row of an episode, so it counts once, at the last")
        reward[earlier] = 0
    elif np.isnan(reward[earlier]).all():
        parser.notes.append(f"{name!r} is given only on each episode's last row, so the earlier steps earn 0")
        reward[earlier] = 0
        if (unknown := np.isnan(reward[last]) & ~lost[last]).any() and not unknown.all():
            parser.notes.append(
                f"{name!r} is missing for {counted(unknown.sum(), 'episode')}, each counted as having dropped out"
            )
            lost[rows] |= np.repeat(unknown, order.lengths)
    elif not lost.any():
        return Outcomes(reward, decides, lost)
    closing = np.flatnonzero(order.last & ~order.first & no_action[rows])
    if len(closing) and not reward[earlier].any():
        reward[rows[closing - 1]] = reward[rows[closing]]
        decides[rows[closing]] = False
        parser.notes.append("last rows with no action only measure it, so each outcome goes to the decision before")
    decides[rows[closing]] &= ~lost[rows[closing]]
    final = rows[decides[rows] & (order.last | ~np.roll(decides[rows], -1))]
    reward[final] = np.where(lost[final] & np.isnan(reward[final]), 0, reward[final])
    return Outcomes(reward, decides, lost)


def _is_copied(reward: Array, order: Order) -> bool:
    """Constant within every episode, though episodes differ too much for that to be chance."""
    later = np.flatnonzero(~order.first & ~np.isnan(reward))
    if (order.lengths > 1).sum() < LEAST_EPISODES or not len(later) or (reward[later] != reward[later - 1]).any():
        return False
    shares = np.unique(reward[later], return_counts=True)[1] / len(later)
    return bool((shares @ shares) ** len(later) < 1e-4)


def has_uneven_endings(action: Array, lengths: Array) -> bool:
    """Whether, before the longest episode's last step, the chance of ending depends on the action at that step."""
    order = Order(np.arange(len(action)), lengths)
    early = order.steps + 1 < lengths.max()
    t = order.steps[early]
    ends = order.last[early]
    action = action[early]
    if not ends.any():
        return False
    rate = (np.bincount(t, ends) / np.bincount(t))[t]
    excess = np.bincount(action, ends - rate)
    variance = np.bincount(action, rate * (1 - rate))
    shown = variance > 2
    return bool(shown.sum() > 1 and stats.chi2.sf((excess[shown] ** 2 / variance[shown]).sum(), shown.sum() - 1) < 1e-3)


def note_missed_visits(parser: Parser, name: str, times: Array, order: Order) -> None:
    """Of the times that most episodes share, those that an episode skips between two of its own."""
    values, place, counts = np.unique(times[order.rows], return_inverse=True, return_counts=True)
    if len(values) > 2 * order.lengths.max() or counts.max() < LEAST_EPISODES:
        return
    scheduled = np.cumsum(counts >= counts.max() / 2)
    skips = ~order.first & (np.append(0, scheduled)[place] > scheduled[np.roll(place, 1)])
    if skips.any():
        first = parser.table.place(order.rows[skips.argmax()])
        parser.notes.append(f"a missed {name!r} comes before {counted(skips.sum(), 'row')}, first {first}. {MOVED_UP}")
