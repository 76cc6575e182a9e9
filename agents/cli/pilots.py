"""``superrl value`` and ``plan``."""

from __future__ import annotations

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import click

import agents
from agents.agent.base import Agent
from agents.agent.given import GivenRule
from agents.cli.options import READING, list_option, pieces_of, role_options
from agents.cli.outputs import check_outputs
from agents.cli.reading import (
    EVERY_ROW_WORDS,
    is_saved_dataset,
    is_word,
    other_columns,
    picked,
    read_dataset,
    subgroup_columns,
)
from agents.cli.shared import json_option, seed_option, show
from agents.core.drawn_files import COLUMNS
from agents.pilots.files import PilotFile
from agents.pilots.final import dataset_of, final_report
from agents.pilots.outcomes import StatedOutcome
from agents.pilots.pages import plan_page
from agents.reports.brief import brief
from confounded_envs import Dataset
from confounded_envs.support import long_job
from confounded_envs.tables.encode_actions import encode_actions

#: The flags that go with a policy: of its outcome, of the file and its columns, and of the sample.
OUTCOME = tuple(each.name for each in fields(StatedOutcome))
FILE = (*READING, "missing", *COLUMNS, "recommendation")
SAMPLE = ("group", "group_identical", "weight")


def _outcome_flags(roles: dict[str, Any]) -> dict[str, Any]:
    """Any flag that does not go with a policy is refused."""
    if fixed := [name for name in picked(roles, roles) if name not in (*OUTCOME, *FILE, *SAMPLE, "maximize")]:
        raise ValueError(f"the policy knows its own columns: leave out --{fixed[0].replace('_', '-')}")
    if roles["minimize"] and roles["maximize"]:
        raise ValueError("give --minimize or --maximize, not both")
    return picked(roles, OUTCOME) | ({"minimize": False} if roles["maximize"] else {})


def _read_like(agent: Agent, path: str, roles: dict[str, Any]) -> tuple[Dataset, PilotFile | None]:
    if is_saved_dataset(path):
        return read_dataset(path, roles), None
    pilot = PilotFile(agent, path, StatedOutcome(**_outcome_flags(roles)), picked(roles, FILE))
    if is_word(roles["randomized"], EVERY_ROW_WORDS, pilot.table):
        pilot.moved["randomized"] = True
    return dataset_of(pilot, roles["weight"], roles["group"], roles["group_identical"]), pilot


def _running_flags(roles: dict[str, Any]) -> dict[str, Any]:
    if unused := list(picked(roles, SAMPLE)):
        raise ValueError(f"a running interval takes independent cases, so it does not go with --{unused[0]}")
    return _outcome_flags(roles) | picked(roles, FILE)


def _cap(text: str | None) -> float | tuple[float, ...] | None:
    try:
        ends = tuple(map(float, pieces_of([text or ""])))
    except ValueError:
        ends = ()
    if text is not None and len(ends) not in (1, 2):
        raise ValueError(f"--cap takes a number, or a low one and a high one such as -10,50, not {text!r}")
    return ends[0] if len(ends) == 1 else ends or None


def _given_rule(path: str, name: str, data: Dataset, roles: dict[str, Any]) -> GivenRule:
    parser, rows = other_columns(path, [name], data, roles)
    proposed = encode_actions(parser, name, rows, data.schema.labels)
    if (proposed < 0).any():
        raise ValueError(f"column {name!r} is empty at {parser.table.place(rows[proposed.argmin()])}")
    return GivenRule(proposed).fit(data)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[POLICY] TABLE")
@click.option("--proposed", help="In place of a POLICY: the column with your own rule's action. Give the roles too.")
@list_option("--by", "Also give the gain within the subgroups of these columns.")
@click.option("--sensitivity", type=float, help="Such as 2: bound the gain under this much confounding.")
@click.option("--running", is_flag=True, help="For a pilot, as often as you like: adopt, stop or go on.")
@click.option(
    "--least-gain",
    type=float,
    help="With --running: stop once a gain this large is ruled out. By default a fifth of what the log predicted.",
)
@click.option("--cap", metavar="[LOW,]HIGH", help="With --running: count any higher outcome as this one.")
@click.option("--entered", help="With --running: the column of when each case came in.")
@click.option("--takes", type=float, help="With --entered: how long an outcome takes. Younger cases do not count.")
@click.option("--now", help="With --entered: when the outcomes were brought up to date. By default the last entry.")
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--report", help="Where to write the HTML report.")
@role_options
@seed_option
@json_option
def value(
    files: tuple[str, ...],
    proposed: str | None,
    by: list[str],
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
    terms: dict[str, Any] = {name: roles.pop(name) for name in ("least_gain", "entered", "takes", "now")}
    terms["cap"] = _cap(cap)
    if not running and any(each is not None for each in terms.values()):
        raise ValueError("--least-gain, --cap, --entered, --takes and --now go with --running")
    check_outputs([report], list(files))
    table = files[-1]
    data = read_dataset(table, roles) if proposed or is_saved_dataset(table) else None
    agent = _given_rule(table, proposed, data, roles) if proposed and data else agents.load(files[0])
    if running:
        flags = {} if data else _running_flags(roles)
        so_far = agents.read_pilot(agent, data or table, level, **terms, **flags)
        so_far = replace(so_far, policy_file=proposed or Path(files[0]).name)
        if report:
            so_far.to_html(report)
        return show(as_json, so_far.to_dict(), str(so_far))
    data, pilot = (data, None) if data else _read_like(agent, table, roles)
    groups = subgroup_columns(table, by, data, roles) if by else None
    found = agents.diagnose(agent, data, level, seed, by=groups, sensitivity=sensitivity)
    if pilot:
        found = final_report(found, pilot, level)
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
    data, _ = _read_like(agent, table, roles)
    with long_job():
        found = agents.plan_pilot(agent, data, power, gain=gain, share=share, level=level, running=running)
    page = plan_page(found, data.schema)
    if report:
        page.write_html(report)
    show(as_json, asdict(found), page.to_text())
