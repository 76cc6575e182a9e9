"""``superrl fit`` and ``predict``."""

from __future__ import annotations

import zipfile
from collections import Counter
from collections.abc import Callable
from typing import Any

import click

import agents
from agents.cli.shared import check_outputs, json_option, seed_option, show
from confounded_envs import Dataset
from confounded_envs.tables.build_dataset import input_names, open_table
from confounded_envs.tables.write_file import write_table

LEARNERS = (
    "SuperAgent",
    "ProximalBandit",
    "ProximalFQI",
    "ProximalHistoryFQI",
    "OperatorPlanner",
    "LatentClassAgent",
    "NaiveFQI",
    "BehaviorCloning",
)
OUTPUT_COLUMN = "policy_action"


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, text in (
        ("--date-format", "Such as %d/%m/%Y, if the dates are ambiguous."),
        ("--sheet", "The sheet of a workbook."),
        ("--decimal", "The decimal mark, . or , if the numbers are ambiguous."),
        ("--delimiter", "By default detected."),
        ("--encoding", "Such as cp1251. By default detected."),
    ):
        command = click.option(name, help=text)(command)
    return command


def _columns(name: str, text: str) -> Any:
    def split(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> list[str]:
        return [column.strip() for value in values for column in value.split(",") if column.strip()]

    return click.option(name, multiple=True, callback=split, metavar="A,B", help=text)


def _is_saved_dataset(path: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist()


@click.command()
@click.argument("table")
@_columns("--state", "What was recorded before the decision.")
@click.option("--action", help="The action taken.")
@click.option("--reward", help="The outcome. Higher is better.")
@_columns("--z", "Action proxies: linked to what is hidden, with no effect of their own on the reward.")
@_columns("--w", "Reward proxies: linked to what is hidden, and affected by neither the action nor Z.")
@click.option("--episode", help="With --time, for a table with one row a step.")
@click.option("--time", help="A number or a date.")
@_columns("--o0", "Proxies from before the first step. By default the first Z.")
@click.option("--recommendation", help="The expert's advice, if it was not always taken.")
@_columns("--categorical", "Numeric columns to treat as categories.")
@click.option("--group", help="Rows that share this column stay on one side of every split.")
@click.option("--group-identical", is_flag=True, help="Copies of a row stay on one side of every split.")
@click.option("--agent", "learner", type=click.Choice(LEARNERS), default="SuperAgent", show_default=True)
@click.option("--confidence", type=float, help="Such as 0.95: override only where a gain is established.")
@click.option("--no-recommendation", is_flag=True, help="Learn a policy that does not read the recommendation.")
@click.option("--no-z", is_flag=True, help="Learn a policy that does not read Z.")
@click.option("--out", required=True, help="Where to save the policy.")
@click.option("--report", help="Where to write the HTML report.")
@click.option("--no-diagnostics", is_flag=True, help="Only fit. The value and the checks take several times as long.")
@reading_options
@seed_option
@json_option
def fit(
    table: str,
    learner: str,
    confidence: float | None,
    no_recommendation: bool,
    no_z: bool,
    out: str,
    report: str | None,
    no_diagnostics: bool,
    seed: int,
    as_json: bool,
    **roles: Any,
) -> None:
    """Learn a policy from a TABLE or a saved Dataset, estimate its value, and give the reasons to doubt it."""
    check_outputs([out, report], [table])
    if report and no_diagnostics:
        raise ValueError("--report needs the diagnostics: leave out --no-diagnostics")
    agent = getattr(agents, learner)(seed=seed, use_z=not no_z)
    if confidence is not None and "confidence" not in agent.get_params():
        raise ValueError(f"{learner} has no --confidence: use SuperAgent, ProximalBandit or ProximalFQI")
    asked = {"confidence": confidence, "use_recommendation": not no_recommendation}
    agent.set_params(**{name: value for name, value in asked.items() if name in agent.get_params()})
    roles = {name: value for name, value in roles.items() if value}
    if (saved := _is_saved_dataset(table)) and roles:
        raise ValueError(f"{table} is a saved Dataset, whose columns have their roles: leave out --{next(iter(roles))}")
    data = Dataset.load(table) if saved else Dataset.from_table(table, **roles)
    click.echo(f"fitting {learner} on {len(data.action):,} rows", err=True)
    agent.fit(data).save(out)
    if no_diagnostics:
        return show(
            as_json, {"out": out, "steps": len(data.action), "notes": list(data.notes)}, f"saved the policy to {out}"
        )
    click.echo(f"saved the policy to {out}; estimating its value", err=True)
    found = agents.diagnose(agent, data, seed=seed)
    if report:
        found.to_html(report)
    show(as_json, {"out": out, **found.to_dict()}, str(found))


@click.command()
@click.argument("policy")
@click.argument("table")
@click.option("--out", required=True, help="CSV, or by its ending .tsv, .parquet or .xlsx.")
@reading_options
@json_option
def predict(policy: str, table: str, out: str, as_json: bool, **options: Any) -> None:
    """Write the rows of TABLE with the action of a saved POLICY, in the column policy_action."""
    check_outputs([out], [policy, table])
    agent = agents.load(policy)
    source = Dataset.load(table).to_frame() if _is_saved_dataset(table) else table
    rows = open_table(source, input_names(agent.schema_), options).table
    if rows.matches(OUTPUT_COLUMN):
        raise ValueError(f"{table} already has a column {OUTPUT_COLUMN}: rename it")
    actions = agent.predict(rows, **options)
    write_table(rows.frame.assign(**{OUTPUT_COLUMN: actions}), out, rows.delimiter)
    counts = Counter(map(str, actions.tolist()))
    text = ", ".join(f"{label}: {count:,}" for label, count in sorted(counts.items()))
    show(
        as_json, {"out": out, "rows": len(actions), "actions": counts}, f"wrote {len(actions):,} rows to {out} ({text})"
    )
