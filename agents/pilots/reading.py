"""The public reading of a pilot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from agents.agent.base import Agent, costs_of
from agents.core.costs import Costs
from agents.pilots.ages import Ages
from agents.pilots.cases import PilotCases, PilotOutcome, unsorted_order
from agents.pilots.files import Cap, PilotFile
from agents.pilots.gaps import Gaps
from agents.pilots.outcomes import StatedOutcome, is_own_outcome
from agents.pilots.pages import running_page
from agents.pilots.running import Running, reading
from confounded_envs import Dataset
from confounded_envs.data.schema import Label, Schema
from confounded_envs.support import PathLike, quietly, warn


class PilotReading(Running):
    """The result of :func:`read_pilot`. ``str()`` gives what ``superrl value --running`` prints."""

    def __repr__(self) -> str:
        return f"PilotReading(decision={self.decision!r}, cases={len(self.gain)}, drawn={self.drawn})"

    def __str__(self) -> str:
        return running_page(self).to_text()

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page, with a plot."""
        running_page(self).write_html(path)


def read_pilot(
    agent: Agent,
    table: object,
    level: float = 0.95,
    *,
    least_gain: float | None = None,
    guard: str | Sequence[str] = (),
    cap: float | tuple[float, float] | None = None,
    entered: str | None = None,
    takes: float | None = None,
    now: float | str | date | None = None,
    reward: str | None = None,
    minimize: bool | None = None,
    good: Label | None = None,
    event: str | None = None,
    until: float | None = None,
    **options: Any,
) -> PilotReading:
    """Read a pilot of one decision as it runs: adopt, stop or go on. The interval holds however often you look.

    Cases are compared by what was drawn for them, as their ``pilot_record`` has it.

    Args:
        agent: the one that drew the pilot.
        table: a frame or a file, with the columns of ``agent.pilot`` and the outcomes so far, in any order.
        least_gain: the least gain that is worth adopting, as a mean over all cases, net of the agent's costs. The pilot
            stops once it is ruled out. By default a fifth of what the log predicted, unless a gain is shown.
        guard: further second outcomes, as in ``Dataset.from_table``. The agent's own always count.
        cap: count any higher outcome as this one, or give a low end and a high one. The interval is then exact.
        entered, takes: a column of when each case came in, as a number or a date; and how long an outcome takes at the
            most, in those units or in days. Only cases that are old enough then count.
        now: when the outcomes were last brought up to date. By default when the last case came in.
        reward, minimize, good, event, until: as in ``Dataset.from_table``, where they are not the agent's own.
            Another ``reward`` needs ``minimize``, true or false, or ``good``.
        options: those of ``predict``; and ``action``, the column of what was given, if it has another name.

    >>> import gymnasium as gym, confounded_envs as ce, agents
    >>> env = gym.make("ConfoundedToy-v0")
    >>> agent = agents.SuperAgent().fit(ce.collect(env, 1000, seed=0))
    >>> cases = ce.collect(env, 20, seed=1).to_frame().drop(columns="action")
    >>> read_pilot(agent, cases.join(agent.pilot(cases))).decision
    'go on'
    """
    if not isinstance(agent, Agent):
        raise TypeError(f"read_pilot takes one of this package's agents, not a {type(agent).__name__}")
    agent._check_fitted()
    if agent.horizon_ > 1:
        raise ValueError("a running interval takes cases of one decision each")
    stated = StatedOutcome(reward, minimize, good, event, until, guard or ())
    ages = Ages(entered, takes, now, options.get("date_format"))
    if not isinstance(table, Dataset):
        found = read_file(PilotFile(agent, table, stated, options), level, least_gain, ages, cap)
    elif options or stated != StatedOutcome() or cap is not None or entered is not None:
        raise ValueError("a Dataset's columns already have their roles, so it takes only the level and least_gain")
    else:
        found = _read_dataset(agent, table, level, least_gain)
    return PilotReading(**vars(replace(found, policy=agent.identity_)))


def read_file(pilot: PilotFile, level: float, least_gain: float | None, ages: Ages, cap: Cap) -> Running:
    schema = pilot.schema
    if schema.group and pilot.table.matches(schema.group) and pilot.table.column(schema.group).duplicated().any():
        warn(
            f"cases share a {schema.group!r}. Each was drawn alone, so the reading holds for these groups, not for "
            "others"
        )
    if schema.weight and pilot.table.matches(schema.weight):
        warn(f"the pilot's cases count alike, and {schema.weight!r} is not used. The final report uses it")
    cases = pilot.cases(ages)
    outcome = pilot.outcome(cap)
    guards = pilot.guards()
    for note in pilot.parser.notes:
        warn(note)
    costs, predicted = _in_its_units(pilot.agent, schema)
    predicted = predicted if cap is None else None
    found = reading(cases, outcome, guards, schema, level, costs, predicted, pilot.gaps, least_gain)
    if pilot.may_be_renamed and (own_costs := costs_of(pilot.agent, schema)):
        if_own = reading(cases, outcome, guards, schema, level, own_costs, None, pilot.gaps, least_gain)
        if if_own.decision != found.decision:
            own = pilot.agent.schema_.reward
            pilot.obstacles.append(
                f"the decision turns on costs that were stated for {own!r}. If {schema.reward!r} is that outcome, give "
                f"it that name. If not, add a column {own!r}, which may be empty"
            )
    obstacles = (*dict.fromkeys(pilot.obstacles), *found.obstacles)
    return replace(found, obstacles=obstacles, is_capped=cap is not None)


def _read_dataset(agent: Agent, data: Dataset, level: float, least_gain: float | None) -> Running:
    """It has no record."""
    if data.lengths.max() > 1 or data.group is not None:
        raise ValueError("a running interval takes independent cases of one decision each, with no groups")
    if data.weight is not None or (data.intake and any(data.intake.no_outcome)):
        raise ValueError(
            "a running interval takes no weights, and must see the cases with no outcome: give the table itself"
        )
    with quietly():
        data = agent._read(data, {}).data
    propensity = np.zeros(len(data)) if data.propensity is None else data.propensity
    cases = PilotCases.unrecorded(agent, data, data.randomized, data.recommendation, data.action, propensity)
    outcome = PilotOutcome.of(data.reward)
    order = unsorted_order(cases, outcome)
    guards = [] if data.guard is None else [PilotOutcome.of(values[order]) for values in data.guard.T]
    costs, predicted = _in_its_units(agent, data.schema)
    return reading(cases[order], outcome[order], guards, data.schema, level, costs, predicted, Gaps(), least_gain)


def _in_its_units(agent: Agent, schema: Schema) -> tuple[Costs | None, float | None]:
    """The agent's costs and its predicted gain, where they are in the units of this outcome."""
    if not is_own_outcome(schema, agent.schema_):
        return None, None
    return costs_of(agent, schema), agent.predicted_gain_ if schema.until == agent.schema_.until else None
