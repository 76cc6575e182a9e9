"""What each of a table's rows records besides its features and its action, and which rows can be used."""

from __future__ import annotations

import re

import numpy as np

from confounded_envs.support import Array, counted
from confounded_envs.tables.episodes import Order, arrange, read_episodes
from confounded_envs.tables.events import read_events, read_guard
from confounded_envs.tables.follow_up import read_outcomes
from confounded_envs.tables.missed_outcomes import with_missed_outcomes
from confounded_envs.tables.missing_codes import refuse_missing_codes
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import is_empty
from confounded_envs.tables.roles import Roles
from confounded_envs.tables.spelling import header_words, plain, text_key, tidy

#: A flag with one of these in its header is unlikely to be one that the user wants more of.
HARM = (
    r"dead(?!line)|death|(?<!stu)(?<!reme)died|deceased|(?<![ai])dth|mort(?!g|i[sz])|fatal|expired"
    r"|fail|relaps|adverse|complication|readm(?!e)|churn|default"
)
SPARED = (
    rf"\b(no|non(?! ?fatal)|not|never|without|un|free (of|from)) ?(d |day )?({HARM})"
    rf"|({HARM})\w* ?(free|avoided|averted|prevented)"
)
#: A column of our own, for a log whose outcome is a guard that has been read already.
GUARD = "(guard)"
#: A column's name, and the rows in which it is missing.
Gap = tuple[str | None, Array]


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

    def __init__(self, parser: Parser, roles: Roles) -> None:
        self.table = parser.table
        self.episode, self.times = read_episodes(parser, roles)
        if roles.time and self.times.comparable:
            refuse_missing_codes(parser, roles.time, self.times.values, kind="setting")
        self.randomized, self.propensity = _randomisation(parser, roles)
        reward = _reward(parser, roles)
        event = read_events(parser, roles.event, roles.event_value) if roles.event else np.zeros(len(reward))
        self.event = event == 1
        no_action = is_empty(parser.labelled(roles.action))
        timed = self.in_order((self.episode >= 0) & ~np.isnan(self.times.values))
        reward = with_missed_outcomes(parser, roles, reward, timed)
        left = _marks(parser, roles.dropout) == 1 if isinstance(roles.dropout, str) else np.zeros(len(reward), bool)
        self.reward, decides, self.dropped_out = read_outcomes(parser, roles.reward, reward, no_action, left, timed)

        outcome_gaps: list[Gap] = [(roles.reward, np.isnan(self.reward)), (roles.event, np.isnan(event))]
        self.guards = []
        for guard in roles.guards:
            values = read_outcomes(parser, guard.name, read_guard(parser, guard.name), no_action, left, timed).reward
            self.guards.append(values if guard.better == "higher" else 0.0 - values)
            outcome_gaps.append((guard.name, np.isnan(values)))
        other_gaps: list[Gap] = [(roles.episode, self.episode < 0), (roles.time, np.isnan(self.times.values))]
        other_gaps.append((roles.action, no_action))
        if name := roles.recommendation:
            other_gaps.append((name, is_empty(parser.labelled(name)) & ~self.randomized))
        self.weight = _weights(parser, roles.weight) if roles.weight else None
        if self.weight is not None:
            other_gaps.append((roles.weight, np.isin(np.arange(len(reward)), timed.starts().rows) & ~(self.weight > 0)))
        self.usable = _usable(parser, self.episode, outcome_gaps + other_gaps, decides)
        self.eligible = decides & ~_any_of(other_gaps)
        self.no_outcome = self.eligible & _any_of(outcome_gaps)

    def in_order(self, chosen: Array) -> Order:
        return arrange(self.table, self.episode, self.times.values, chosen)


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


def _reward(parser: Parser, roles: Roles) -> Array:
    """With the user's sign, and NaN where it is missing."""
    name = roles.reward
    if roles.good is not None:
        return parser.indicator(name, roles.good, roles.bad)
    reward = parser.numbers_or_answers(name, "name its good value with good, ")
    if name != GUARD and not _takes_only(reward, (0, 1)):
        refuse_missing_codes(parser, name, reward)
    if roles.event:
        parser.refuse(parser.table.column(name), reward < 0, "is a negative time")
    elif not (roles.minimize or roles.maximize):
        _refuse_unstated_direction(parser, name, reward)
    return reward


def _takes_only(values: Array, pair: tuple[int, int]) -> bool:
    return bool(((values == pair[0]) | (values == pair[1]) | np.isnan(values)).all())


def _refuse_unstated_direction(parser: Parser, name: str, reward: Array) -> None:
    is_flag = _takes_only(reward, (0, 1))
    is_worded = parser.is_labelled(name) or (is_flag and parser.read(name).text.any())
    is_harm = is_flag and re.search(HARM, re.sub(SPARED, " ", " ".join(header_words(name))))
    if is_worded or is_harm or (not is_flag and _takes_only(reward, (1, 2))):
        values = [tidy(plain(cell)) for cell in parser.labelled(name).dropna().unique() if text_key(cell)]
        raise ValueError(
            f"the outcome {name!r} holds {values[:6]}, which does not say what is better: name the better of two "
            "values with good, or say which way is better with minimize or maximize"
        )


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
    refuse_missing_codes(parser, name, weight, kind="setting")
    parser.refuse(parser.table.column(name), weight < 0, "is a negative weight")
    return weight
