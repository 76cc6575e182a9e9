"""``superrl value`` and ``plan``."""

from __future__ import annotations

from dataclasses import asdict, fields, replace
from typing import Any

import click
import numpy as np
import pandas as pd

import agents
from agents.agent.base import Agent
from agents.agent.given import GivenRule
from agents.cli.options import role_options
from agents.cli.outputs import check_outputs
from agents.cli.reading import is_saved_dataset, missing_codes, pieces_of, read_dataset, reading_of
from agents.cli.shared import json_option, maximize_option, seed_option, show
from agents.pilots.ages import Ages
from agents.pilots.files import COLUMNS, PilotFile
from agents.pilots.outcomes import StatedOutcome, is_own_outcome
from agents.pilots.pages import plan_page
from agents.pilots.reading import PilotReading, open_pilot, read_file, with_pilots_doubts
from agents.reports.brief import brief
from confounded_envs import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, long_job, one_hot, quietly
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.encode_actions import encode_actions
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import declared_codes
from confounded_envs.tables.table import Table

#: The roles that a new table may give to other columns than the policy's own table did.
DRAW_ROLES = ("action", "recommendation", "randomized", "propensity")
MOVABLE = (*DRAW_ROLES, "weight")
FILE_OPTIONS = ("encoding", "delimiter", "sheet", "decimal", "date_format", "missing")
OUTCOME = tuple(each.name for each in fields(StatedOutcome))
GROUPING = ("group", "group_identical")


def _given(roles: dict[str, Any], path: str) -> dict[str, Any]:
    """The flags that were given beside a policy."""
    given = {name: value for name, value in roles.items() if value}
    if given.pop("maximize", False):
        if given.get("minimize"):
            raise ValueError("give --minimize or --maximize, not both")
        given["minimize"] = False
    fixed = [name for name in given if name not in (*MOVABLE, *OUTCOME, *FILE_OPTIONS, *GROUPING)]
    if fixed and not is_saved_dataset(path):
        raise ValueError(f"the policy knows its own columns: leave out --{fixed[0].replace('_', '-')}")
    return given


def _options(given: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given} | {"missing": missing_codes(given.get("missing", ()))}


def _schema_for(schema: Schema, table: Table) -> Schema:
    """The policy's roles, less those that only identified its own log and that this table lacks."""
    changes: dict[str, Any] = {}
    for role in ("w", "instrument", "mediator", "o0"):
        if not all(table.matches(column.name) for column in getattr(schema, role)):
            changes[role] = schema.z if role == "o0" else ()
    for role in ("randomized", "propensity", "weight"):
        if isinstance(name := getattr(schema, role), str) and not table.matches(name):
            changes[role] = None
    return replace(schema, **changes)


def _with_draws(schema: Schema, pilot: PilotFile, given: dict[str, Any]) -> Schema:
    """For a table with no record: a pilot's own columns, and the roles that the user has moved."""
    table = pilot.table
    changes = dict[str, Any]()
    own = {schema.action, schema.recommendation, schema.randomized, schema.propensity, *schema.features("state")}
    lacking = [name for role, name in COLUMNS.items() if not table.matches(name) and role not in given]
    strange = [name for name in COLUMNS.values() if table.matches(name) and name not in own]
    if not lacking:
        changes = {**COLUMNS, "recommendation": pilot.advice_column()}
    elif len(strange) > 1 and "action" not in given:
        raise ValueError(
            f"this table looks like a pilot, but has no record and no column {lacking[0]!r}: name that column"
        )
    changes |= {role: given[role] for role in MOVABLE if role in given}
    marks = changes.get("randomized")
    if isinstance(marks, str) and marks.lower() in ("all", "true") and not table.matches(marks):
        changes["randomized"] = True
    trained = dict(schema.value_labels).get(schema.action)
    if trained and changes.get("action", schema.action) != schema.action:
        changes["value_labels"] = (*schema.value_labels, (changes["action"], trained))
    return replace(schema, **changes)


def _drop_costs(agent: Agent) -> None:
    """From its values, as they are in the units of another outcome. It still acts as it did."""
    free = {"action_costs": None, "override_cost": 0.0}
    agent.set_params(**{name: value for name, value in free.items() if name in agent.get_params()})


def _read_like(agent: Agent, path: str, given: dict[str, Any]) -> tuple[Dataset, PilotFile | None]:
    """The table, and its file if that is a pilot of one decision with a record."""
    if is_saved_dataset(path):
        return read_dataset(path, given), None
    stated = StatedOutcome(**{name: given[name] for name in OUTCOME if name in given})
    pilot = open_pilot(agent, path, stated, _options(given, (*FILE_OPTIONS, *DRAW_ROLES)))
    options = _options(given, (*FILE_OPTIONS, *GROUPING))
    if not is_own_outcome(pilot.schema, agent.schema_) and not pilot.may_be_renamed:
        _drop_costs(agent)
    if pilot.records is None or agent.horizon_ > 1:
        schema = _with_draws(_schema_for(pilot.schema, pilot.table), pilot, given)
        return Dataset.from_table(pilot.table, like=schema, **options), None
    table, schema = pilot.as_trial(pilot.outcome(None))
    schema = _schema_for(schema, table)
    schema = replace(schema, w=(), instrument=(), mediator=(), weight=given.get("weight", schema.weight))
    data = Dataset.from_table(table, like=schema, **options)
    rows = data.table_rows
    data = _bound_to_advice(data)
    data.table_rows = None if rows is None else pilot.rows[rows]
    return data, pilot


def _bound_to_advice(data: Dataset) -> Dataset:
    """A case that was not drawn because it is unlike the log keeps the advice, so no gain may be counted for it."""
    if data.unfamiliar is None:
        return data
    is_bound = data.unfamiliar & ~data.randomized & (data.action == data.recommendation)
    allowed = np.where(
        is_bound[:, None],
        one_hot(data.recommendation, data.n_actions) > 0,
        True if data.allowed is None else data.allowed,
    )
    return data.replace(allowed=allowed)


def _read_pilot(agent: Agent, path: str, level: float, given: dict[str, Any], ages: dict[str, Any]) -> PilotReading:
    if is_saved_dataset(path):
        return agents.read_pilot(agent, read_dataset(path, given), level, **ages)
    if unused := [name for name in (*GROUPING, "weight") if name in given]:
        raise ValueError(f"a running interval takes independent cases, so it does not go with --{unused[0]}")
    return agents.read_pilot(agent, path, level, **ages, **_options(given, (*FILE_OPTIONS, *OUTCOME, *DRAW_ROLES)))


def _cap(text: str | None) -> float | tuple[float, ...] | None:
    try:
        ends = tuple(map(float, pieces_of([text or ""])))
    except ValueError:
        ends = ()
    if text is not None and len(ends) not in (1, 2):
        raise ValueError(f"--cap takes a number, or a low one and a high one such as -10,50, not {text!r}")
    return ends[0] if len(ends) == 1 else ends or None


def _parser(path: str, names: list[str], data: Dataset, roles: dict[str, Any]) -> tuple[Parser, Array]:
    """For columns that have no role, and the table's row of each of the Dataset's."""
    if data.table_rows is None or data.schema.stages:
        raise ValueError("--proposed and --by read columns of a table that has a row for each decision")
    table = read_table(path, [*names, *input_names(data.schema)], reading_of(roles))
    return Parser(table, names, declared_codes(missing_codes(roles["missing"])), roles), data.table_rows


def _given_rule(path: str, name: str, data: Dataset, roles: dict[str, Any]) -> GivenRule:
    parser, rows = _parser(path, [name], data, roles)
    proposed = encode_actions(parser, name, rows, data.schema.labels)
    if (proposed < 0).any():
        raise ValueError(f"column {name!r} is empty at {parser.table.place(rows[proposed.argmin()])}")
    return GivenRule(proposed).fit(data)


def _subgroups(path: str, names: list[str], data: Dataset, roles: dict[str, Any]) -> dict[str, pd.Series]:
    """From each episode's first row."""
    parser, rows = _parser(path, names, data, roles)
    found = {}
    for name in names:
        numbers = parser.read(name)
        cells = parser.labelled(name).astype(object)
        words = numbers.text.any() or parser.is_labelled(name)
        values = cells.where(cells != "").to_numpy() if words else np.asarray(numbers.values)
        found[name] = pd.Series(values[rows[data.starts]])
    return found


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[POLICY] TABLE")
@click.option("--proposed", help="In place of a POLICY: the column with your own rule's action. Give the roles too.")
@click.option("--by", multiple=True, metavar="A,B", help="Also give the gain within the subgroups of these columns.")
@click.option("--sensitivity", type=float, help="Such as 2: bound the gain under this much confounding.")
@click.option("--running", is_flag=True, help="For a pilot, as often as you like: adopt, stop or go on.")
@click.option("--cap", metavar="[LOW,]HIGH", help="With --running: count any higher outcome as this one.")
@click.option("--entered", help="With --running: the column of when each case came in.")
@click.option("--takes", type=float, help="With --entered: how long an outcome takes. Younger cases do not count.")
@click.option("--now", help="With --entered: when the outcomes were brought up to date. By default the last entry.")
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--report", help="Where to write the HTML report.")
@role_options
@maximize_option
@seed_option
@json_option
def value(
    files: tuple[str, ...],
    proposed: str | None,
    by: tuple[str, ...],
    sensitivity: float | None,
    running: bool,
    cap: str | None,
    level: float,
    report: str | None,
    seed: int,
    as_json: bool,
    **roles: Any,
) -> None:
    """Value a saved POLICY, or a column of proposed actions, on a TABLE. A pilot's own columns are recognised."""
    if len(files) != (1 if proposed else 2):
        raise ValueError("give a POLICY and a TABLE, or a TABLE and --proposed COLUMN")
    if running and by:
        raise ValueError("--by is for one look at the end, so it does not go with --running")
    ages: dict[str, Any] = {name: roles.pop(name) for name in ("entered", "takes", "now")} | {"cap": _cap(cap)}
    if not running and any(each is not None for each in ages.values()):
        raise ValueError("--cap, --entered, --takes and --now go with --running")
    check_outputs([report], list(files))
    pilot = None
    if proposed:
        data = read_dataset(files[0], roles)
        agent: Agent = _given_rule(files[0], proposed, data, roles)
    else:
        agent = agents.load(files[0])
        given = _given(roles, files[1])
    if running:
        so_far = (
            agents.read_pilot(agent, data, level, **ages)
            if proposed
            else _read_pilot(agent, files[1], level, given, ages)
        )
        if report:
            so_far.to_html(report)
        return show(as_json, so_far.to_dict(), str(so_far))
    if not proposed:
        data, pilot = _read_like(agent, files[1], given)
    with quietly():
        checked = read_file(pilot, level, Ages(), None) if pilot else None
    groups = _subgroups(files[-1], pieces_of(by), data, roles) if by else None
    found = agents.diagnose(agent, data, level, seed, by=groups, sensitivity=sensitivity)
    if checked and found.estimate:
        found = with_pilots_doubts(found, checked)
    if report:
        found.to_html(report)
    show(as_json, found.to_dict(), brief(found, report) if report else str(found))


@click.command()
@click.argument("policy")
@click.argument("table")
@click.option("--power", type=float, default=0.8, show_default=True, help="The chance wanted of showing the gain.")
@click.option("--gain", type=float, help="The true gain to assume, for each case. By default the held-out estimate.")
@click.option(
    "--share", type=float, default=0.5, show_default=True, help="The chance of the policy's action in a draw."
)
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the pilot's interval.")
@click.option("--running", is_flag=True, help="The pilot will be read as it runs, and not only at the end.")
@click.option("--report", help="Where to write the plan as HTML, with a plot of power against size.")
@role_options
@maximize_option
@json_option
def plan(
    policy: str,
    table: str,
    power: float,
    gain: float | None,
    share: float,
    level: float,
    running: bool,
    report: str | None,
    as_json: bool,
    **roles: Any,
) -> None:
    """Say how many cases a pilot of a saved POLICY needs, from a TABLE of like cases."""
    check_outputs([report], [policy, table])
    agent = agents.load(policy)
    data, _ = _read_like(agent, table, _given(roles, table))
    with long_job():
        found = agents.plan_pilot(agent, data, power, gain=gain, share=share, level=level, running=running)
    page = plan_page(found, data.schema)
    if report:
        page.write_html(report)
    show(as_json, asdict(found), page.to_text())
