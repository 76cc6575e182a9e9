"""The public reading of a pilot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from agents.agent.base import Agent
from agents.core.costs import Costs
from agents.core.record import COLUMN
from agents.pilots.ages import Ages
from agents.pilots.files import COLUMNS, PilotFile
from agents.pilots.outcomes import is_own_outcome, with_outcome
from agents.pilots.pages import running_page
from agents.pilots.running import Running, read_running, reading
from agents.reports.diagnostics import Diagnostics
from agents.reports.findings import NO_EVIDENCE
from confounded_envs import Dataset
from confounded_envs.support import PathLike, warn
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.read_cells import read_table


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
    table: Any,
    level: float = 0.95,
    *,
    guard: str | Sequence[str] = (),
    cap: float | tuple[float, float] | None = None,
    entered: str | None = None,
    takes: float | None = None,
    now: Any = None,
    reward: str | None = None,
    minimize: bool | None = None,
    good: Any = None,
    event: str | None = None,
    until: float | None = None,
    **options: Any,
) -> PilotReading:
    """Read a pilot of one decision as it runs: adopt, stop or go on. The interval holds however often you look.

    Cases are compared by what was drawn for them, as their ``pilot_record`` has it.

    Args:
        agent: the one that drew the pilot.
        table: a frame or a file, with the columns of ``agent.pilot`` and the outcomes so far, in any order.
        guard: further second outcomes, as in ``Dataset.from_table``. The agent's own always count.
        cap: count any higher outcome as this one, or give a low end and a high one. The interval is then exact.
        entered, takes: a column of when each case came in, as a number or a date; and how long an outcome takes at the
            most, in those units or in days. Only cases that are old enough then count.
        now: when the outcomes were last brought up to date. By default when the last case came in.
        reward, minimize, good, event, until: as in ``Dataset.from_table``, where they are not the agent's own.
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
    stated = {"reward": reward, "minimize": minimize, "good": good, "event": event, "until": until, "guard": guard}
    ages = Ages(entered, takes, now, options.get("date_format"))
    if isinstance(table, Dataset):
        if options or any(each not in (None, ()) for each in (*stated.values(), cap, entered)):
            raise ValueError("a Dataset's columns already have their roles, so it takes only the level")
        return PilotReading(**vars(read_running(agent, table, level)))
    pilot = open_pilot(agent, table, stated, options)
    schema = pilot.schema
    if schema.group and pilot.table.matches(schema.group) and pilot.table.column(schema.group).duplicated().any():
        warn(
            f"cases share a {schema.group!r}. Each was drawn alone, so the reading holds for these groups, not for "
            "others"
        )
    cases = pilot.cases(ages)
    outcome = pilot.outcome(cap)
    guards = pilot.guards()
    for note in pilot.parser.notes:
        warn(note)
    costs = Costs.of(schema.labels, getattr(agent, "action_costs", None), getattr(agent, "override_cost", 0.0))
    is_own = is_own_outcome(schema, agent.schema_, pilot.table)
    predicted = agent.predicted_gain_ if is_own and cap is None and schema.until == agent.schema_.until else None
    found = reading(cases, outcome, guards, schema, level, costs if is_own else None, predicted)
    obstacles = (*dict.fromkeys(pilot.obstacles), *found.obstacles)
    return PilotReading(**vars(replace(found, obstacles=obstacles, is_capped=cap is not None)))


def open_pilot(agent: Agent, source: Any, stated: dict[str, Any], options: dict[str, Any]) -> PilotFile:
    options = dict(options)
    roles = {role: options.pop(role, None) for role in (*COLUMNS, "recommendation")}
    wanted = [*input_names(agent.schema_), *COLUMNS.values(), COLUMN, stated.get("reward") or ""]
    table = read_table(source, wanted, {name: value for name, value in options.items() if name != "missing"})
    pilot = PilotFile(agent, table, with_outcome(agent.schema_, table, stated), roles, options)
    weight = pilot.schema.weight
    if pilot.records and weight and table.matches(weight) and not stated.get("weight"):
        warn(f"the pilot's cases count alike, and {weight!r} is not used. The final report takes it as weight")
    return pilot


def with_pilots_doubts(report: Diagnostics, found: Running) -> Diagnostics:
    """A pilot's final verdict must survive what its running one must."""
    assert report.estimate is not None
    gain = report.estimate.versus_behavior
    doubts = {}
    if report.verdict != NO_EVIDENCE and max(gain.low, -gain.high) <= found.missing_doubt:
        text = f"Some drawn cases have no outcome yet, and those could move the gain by {found.missing_doubt:.2g}."
        doubts["pending outcomes"] = text
    if found.obstacles:
        doubts["flawed pilot"] = " ".join(f"{each[0].upper()}{each[1:]}." for each in found.obstacles)
    report = replace(report, verdict=NO_EVIDENCE if doubts else report.verdict, warnings=doubts | report.warnings)
    if found.has_refusals:
        report.warnings["refusals"] = "Some cases were not given what was drawn. The gain is that of the draw."
    return report
