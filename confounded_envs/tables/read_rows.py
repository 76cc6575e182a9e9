"""What each of a table's rows records besides its features and its action, and which rows can be used."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from confounded_envs.data.schema import Guard
from confounded_envs.support import Array, counted
from confounded_envs.tables.episodes import Order, arrange, read_episodes
from confounded_envs.tables.events import read_events, read_guard
from confounded_envs.tables.follow_up import read_outcomes
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.outcomes import read_reward
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import is_empty
from confounded_envs.tables.parse_times import Times
from confounded_envs.tables.roles import Roles

#: A column's name, and the rows in which it is missing.
Gap = tuple[str | None, Array]


@dataclass(frozen=True)
class TableRows:
    """Each array has a value for every row of the table.

    Attributes:
        propensity: NaN where it is not known.
        event: whether a censored time ended in the event.
        guards: each signed so that higher is better.
        dropped_out: whether its episode left early.
        usable: whether it is a decision in an episode that lacks nothing essential.
        eligible: whether it is a decision that lacks nothing essential, but perhaps an outcome.
        no_outcome: whether it is eligible, and lacks one.
    """

    episode: Array
    times: Times
    randomized: Array
    propensity: Array | None
    reward: Array
    event: Array
    guards: list[Array]
    weight: Array | None
    dropped_out: Array
    usable: Array
    eligible: Array
    no_outcome: Array

    def in_order(self, parser: Parser, chosen: Array) -> Order:
        return arrange(parser.table, self.episode, self.times.values, chosen)


def read_rows(parser: Parser, roles: Roles) -> TableRows:
    episode, times = read_episodes(parser, roles)
    if roles.time and times.comparable:
        refuse_missing_codes(parser, roles.time, times.values, is_measured=False)
    randomized, propensity = _randomisation(parser, roles)
    reward = read_reward(parser, roles)
    event = read_events(parser, roles.event, roles.event_value) if roles.event else np.zeros(len(reward))
    no_action = is_empty(parser.labelled(roles.action))
    timed = arrange(parser.table, episode, times.values, (episode >= 0) & ~np.isnan(times.values))
    left = _marks(parser, roles.dropout) == 1 if isinstance(roles.dropout, str) else np.zeros(len(reward), dtype=bool)
    reward, decides, dropped_out = read_outcomes(parser, roles.reward, reward, no_action, left, timed)
    guards = {each.name: _guard(parser, each, no_action, left, timed) for each in roles.guards}
    weight = _weights(parser, roles.weight) if roles.weight else None

    outcome_gaps: list[Gap] = [(roles.reward, np.isnan(reward)), (roles.event, np.isnan(event))]
    outcome_gaps += [(name, np.isnan(values)) for name, values in guards.items()]
    other_gaps: list[Gap] = [(roles.episode, episode < 0), (roles.time, np.isnan(times.values))]
    other_gaps.append((roles.action, no_action))
    if roles.recommendation:
        other_gaps.append((roles.recommendation, is_empty(parser.labelled(roles.recommendation)) & ~randomized))
    if weight is not None:
        other_gaps.append((roles.weight, np.isin(np.arange(len(weight)), timed.starts().rows) & ~(weight > 0)))
    eligible = decides & ~_any_of(other_gaps)
    return TableRows(
        episode=episode,
        times=times,
        randomized=randomized,
        propensity=propensity,
        reward=reward,
        event=event == 1,
        guards=list(guards.values()),
        weight=weight,
        dropped_out=dropped_out,
        usable=_usable(parser, episode, outcome_gaps + other_gaps, decides),
        eligible=eligible,
        no_outcome=eligible & _any_of(outcome_gaps),
    )


def _any_of(gaps: list[Gap]) -> Array:
    return np.logical_or.reduce([rows for _, rows in gaps])


def _usable(parser: Parser, episode: Array, gaps: list[Gap], decides: Array) -> Array:
    broken = decides & _any_of(gaps)
    usable = decides & ~np.isin(episode, episode[broken])
    for name, gap in gaps:
        if (rows := gap & decides).any():
            first = parser.table.place(rows.argmax())
            parser.notes.append(f"left out {counted(rows.sum(), 'row')} with no {name!r}, first {first}")
    if others := int((decides & ~usable & ~broken).sum()):
        parser.notes.append(f"left out {counted(others, 'more row')} of the same episodes")
    if not usable.any():
        raise ValueError(f"no usable row remains: {'; '.join(parser.notes)}")
    return usable


def _guard(parser: Parser, guard: Guard, no_action: Array, left: Array, order: Order) -> Array:
    values = read_outcomes(parser, guard.name, read_guard(parser, guard.name), no_action, left, order).reward
    return values if guard.better == "higher" else 0.0 - values


def _marks(parser: Parser, name: str) -> Array:
    marks = parser.numbers_or_answers(name)
    parser.refuse(parser.table.column(name), ~np.isin(np.nan_to_num(marks), (0, 1)), "must be 1 or 0, or Yes or No")
    return marks


def _randomisation(parser: Parser, roles: Roles) -> tuple[Array, Array | None]:
    """Which rows are randomised, and their propensities. Unless it is stated, they are the rows that have one."""
    chances = parser.numbers(roles.propensity) if roles.propensity else None
    if isinstance(roles.randomized, str):
        marks = _marks(parser, roles.randomized)
        if blanks := int(np.isnan(marks).sum()):
            parser.notes.append(f"{roles.randomized!r}: {blanks:,} missing, read as not randomised")
        randomized = marks == 1
    elif chances is None or roles.randomized is not None:
        randomized = np.full(len(parser.table.frame), bool(roles.randomized))
    else:
        randomized = ~np.isnan(chances)
    if roles.propensity is None or chances is None:
        return randomized, None
    impossible = randomized & ((chances <= 0) | (chances > 1))
    problem = "is not the chance of the action drawn: it must be above 0, and at most 1"
    parser.refuse(parser.table.column(roles.propensity), impossible, problem)
    return randomized, np.where(randomized, chances, np.nan)


def _weights(parser: Parser, name: str) -> Array:
    weight = parser.numbers(name)
    refuse_missing_codes(parser, name, weight, is_measured=False)
    parser.refuse(parser.table.column(name), weight < 0, "is a negative weight")
    return weight
