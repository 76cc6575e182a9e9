"""``superrl value`` and ``plan``."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import click
import numpy as np
import pandas as pd

import agents
from agents.cli.options import role_options
from agents.cli.reading import is_saved_dataset, missing_codes, pieces_of, read_dataset, reading_of
from agents.cli.shared import check_outputs, json_option, seed_option, show
from agents.evaluation.options import Options
from agents.learners.agent import Agent, terms_of
from agents.learners.given import GivenRule
from agents.pilots.pages import plan_page, running_page
from agents.pilots.running import read_running
from confounded_envs import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, warn
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.encode_actions import encode_actions
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import declared_codes
from confounded_envs.tables.table import Table

PILOT_COLUMNS = {"action": "action", "randomized": "drawn", "propensity": "propensity"}
#: The roles that a new table may give to other columns than the policy's own table did.
MOVABLE = ("action", "reward", "recommendation", "randomized", "propensity", "weight")
READING = ("encoding", "delimiter", "sheet", "decimal", "date_format", "missing", "group", "group_identical")


def _schema_for(schema: Schema, table: Table, given: dict[str, Any]) -> Schema:
    """The policy's roles, less those that only identified its own log and that this table lacks."""
    changes: dict[str, Any] = {}
    for role in ("w", "instrument", "mediator", "o0"):
        if not all(table.matches(column.name) for column in getattr(schema, role)):
            changes[role] = schema.z if role == "o0" else ()
    for role in ("randomized", "propensity", "weight"):
        if isinstance(name := getattr(schema, role), str) and not table.matches(name):
            changes[role] = None
    if all(table.matches(name) for name in PILOT_COLUMNS.values()):
        advice = schema.recommendation or schema.action
        changes |= {**PILOT_COLUMNS, "recommendation": "recommendation" if advice == "action" else advice}
    changes |= {role: given[role] for role in MOVABLE if role in given}
    if str(changes.get("randomized")).lower() in ("all", "true") and not table.matches(changes["randomized"]):
        changes["randomized"] = True
    trained = dict(schema.value_labels).get(schema.action)
    if trained and changes.get("action", schema.action) != schema.action:
        changes["value_labels"] = (*schema.value_labels, (changes["action"], trained))
    return replace(schema, **changes)


def _read_like(agent: Agent, path: str, roles: dict[str, Any]) -> Dataset:
    given = {name: value for name, value in roles.items() if value}
    if is_saved_dataset(path):
        return read_dataset(path, given)
    if fixed := [name for name in given if name not in (*MOVABLE, *READING)]:
        raise ValueError(f"the policy knows its own columns: leave out --{fixed[0].replace('_', '-')}")
    table = read_table(path, input_names(agent.schema_), reading_of(given))
    options = {name: given[name] for name in READING if name in given}
    options["missing"] = missing_codes(given.get("missing", ()))
    return Dataset.from_table(table, like=_schema_for(agent.schema_, table, given), **options)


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


def _subgroups(path: str, names: list[str], data: Dataset, roles: dict[str, Any]) -> dict[str, Any]:
    """From each episode's first row."""
    parser, rows = _parser(path, names, data, roles)
    found = {}
    for name in names:
        numbers, cells = parser.read(name), parser.labelled(name).astype(object)
        words = numbers.text.any() or parser.is_labelled(name)
        values = cells.where(cells != "").to_numpy() if words else np.asarray(numbers.values)
        found[name] = pd.Series(values[rows[data.starts]])
    return found


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[POLICY] TABLE")
@click.option("--proposed", help="In place of a POLICY: the column with your own rule's action. Give the roles too.")
@click.option("--by", multiple=True, metavar="A,B", help="Also give the gain within the subgroups of these columns.")
@click.option("--sensitivity", type=float, help="Such as 2: bound the gain under this much confounding.")
@click.option("--running", is_flag=True, help="For a pilot in the order of its cases: adopt, stop or go on.")
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--report", help="Where to write the HTML report.")
@role_options
@seed_option
@json_option
def value(
    files: tuple[str, ...],
    proposed: str | None,
    by: tuple[str, ...],
    sensitivity: float | None,
    running: bool,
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
    check_outputs([report], list(files))
    agent: Agent
    if proposed:
        data = read_dataset(files[0], roles)
        agent = _given_rule(files[0], proposed, data, roles)
    else:
        agent = agents.load(files[0])
        data = _read_like(agent, files[1], roles)
    if running:
        if not proposed and agent.fingerprint_.overlaps(data):
            warn("this policy was fitted on some of these cases, so the interval does not hold")
        costs = terms_of(agent, data, Options()).costs
        reading = read_running(agent, data, level, costs, agent.predicted_gain_)
        page = running_page(reading, data.schema)
        if report:
            page.write_html(report)
        return show(as_json, reading.to_dict(), page.to_text())
    groups = _subgroups(files[-1], pieces_of(by), data, roles) if by else None
    found = agents.diagnose(agent, data, level, seed, by=groups, sensitivity=sensitivity)
    if report:
        found.to_html(report)
    show(as_json, found.to_dict(), str(found))


@click.command()
@click.argument("policy")
@click.argument("table")
@click.option("--power", type=float, default=0.8, show_default=True, help="The chance wanted of showing the gain.")
@click.option("--gain", type=float, help="The true gain to assume, for each case. By default the held-out estimate.")
@click.option(
    "--share", type=float, default=0.5, show_default=True, help="The chance of the policy's action in a draw."
)
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the pilot's interval.")
@click.option("--report", help="Where to write the plan as HTML, with a plot of power against size.")
@role_options
@json_option
def plan(
    policy: str,
    table: str,
    power: float,
    gain: float | None,
    share: float,
    level: float,
    report: str | None,
    as_json: bool,
    **roles: Any,
) -> None:
    """Say how many cases a pilot of a saved POLICY needs, from a TABLE of like cases."""
    check_outputs([report], [policy, table])
    agent = agents.load(policy)
    data = _read_like(agent, table, roles)
    found = agents.plan_pilot(agent, data, power, gain=gain, share=share, level=level)
    page = plan_page(found, data.schema)
    if report:
        page.write_html(report)
    show(as_json, asdict(found), page.to_text())
