"""``superrl fit`` and ``predict``."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import agents
from agents.cli.reading import is_saved_dataset, missing_codes, pieces_of, read_dataset
from agents.cli.shared import check_outputs, json_option, seed_option, show
from agents.reports.fit_page import columns_table
from confounded_envs import Dataset
from confounded_envs.support import warn
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.write_file import check_format, write_table

LEARNERS = (
    "SuperAgent",
    "ProximalBandit",
    "ProximalFQI",
    "ProximalHistoryFQI",
    "OperatorPlanner",
    "LatentClassAgent",
    "NaiveFQI",
    "BehaviorCloning",
    "ProxyAdjustedFQI",
    "ConservativeFQI",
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
    text = "Codes that mean missing, such as --missing=-999,UNK or --missing age=99."
    return click.option("--missing", multiple=True, metavar="[COLUMN=]A,B", help=text)(command)


def _columns(name: str, text: str) -> Any:
    return click.option(name, multiple=True, metavar="A,B", help=text)


def _action_costs(values: Sequence[str]) -> dict[str, float] | None:
    try:
        return {
            label.strip(): float(cost) for label, cost in (piece.rsplit("=", 1) for piece in pieces_of(values))
        } or None
    except ValueError as error:
        raise ValueError(f"--action-costs takes ACTION=COST, such as drug=1.5, not {','.join(values)!r}") from error


def _make_agent(learner: str, seed: int, use_z: bool, use_recommendation: bool, settings: dict[str, Any]) -> Any:
    agent = getattr(agents, learner)(seed=seed, use_z=use_z)
    settings = {name: value for name, value in settings.items() if value is not None}
    for name in settings.keys() - agent.get_params().keys():
        others = ", ProximalBandit or ProximalFQI" if name == "confidence" else ""
        raise ValueError(f"{learner} has no --{name.replace('_', '-')}: use SuperAgent{others}")
    if "use_recommendation" in agent.get_params():
        settings["use_recommendation"] = use_recommendation
    return agent.set_params(**settings)


@click.command()
@click.argument("table")
@_columns("--state", "What was recorded before the decision.")
@click.option("--action", help="The action taken.")
@click.option("--reward", help="The outcome: numbers, or Yes and No.")
@click.option("--minimize", is_flag=True, help="Lower outcomes are better.")
@click.option("--control", help="The action that effects are measured from.")
@_columns("--z", "Action proxies: linked to what is hidden, with no effect of their own on the reward.")
@_columns("--w", "Reward proxies: linked to what is hidden, and affected by neither the action nor Z.")
@click.option(
    "--randomized",
    is_flag=False,
    flag_value="all",
    metavar="[COLUMN]",
    help="Marks the rows whose action was drawn at random. Alone: all rows.",
)
@click.option("--propensity", help="The chance of the action drawn, where it is known.")
@_columns("--instrument", "Moves the expert, and bears on the reward only through the action.")
@_columns("--mediator", "Carries the whole effect of the action.")
@click.option("--weight", help="Sampling weights.")
@click.option("--episode", help="With --time, for a table with one row a step.")
@click.option("--time", help="A number, a date or a visit's name.")
@_columns("--visits", "The values of --time in order, where their names do not show it.")
@_columns("--o0", "Proxies from before the first step. By default the first Z.")
@click.option("--recommendation", help="The expert's advice, if it was not always taken.")
@_columns("--categorical", "Numeric columns to treat as categories.")
@click.option("--group", help="Rows that share this column stay on one side of every split.")
@click.option("--group-identical", is_flag=True, help="Copies of a row stay on one side of every split.")
@click.option("--agent", "learner", type=click.Choice(LEARNERS), default="SuperAgent", show_default=True)
@click.option("--confidence", type=float, help="Such as 0.95: override only where a gain is established.")
@click.option(
    "--sensitivity", type=float, help="Such as 2: override only where the gain survives this much confounding."
)
@click.option("--depth", type=int, help="1 to 3: learn a rule that a person can read.")
@click.option("--budget", type=float, help="Such as 0.1: override at most this share.")
@click.option("--override-cost", type=float, help="What any override costs, in units of the reward.")
@click.option(
    "--action-costs", multiple=True, metavar="ACTION=COST,...", help="What actions cost, in units of the reward."
)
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
    settings = {name: roles.pop(name) for name in ("confidence", "sensitivity", "depth", "budget", "override_cost")}
    settings["action_costs"] = _action_costs(roles.pop("action_costs"))
    agent = _make_agent(learner, seed, not no_z, not no_recommendation, settings)
    data = read_dataset(table, roles)

    click.echo(f"fitting {learner} on {len(data.action):,} rows", err=True)
    agent.fit(data).save(out)
    if no_diagnostics:
        choices = agent.explain() if learner == "SuperAgent" else {"learner": learner}
        result = {"out": out, "steps": len(data.action), "notes": list(data.notes), "choices": choices}
        way = f", identified by {choices['way']}," if "way" in choices else ""
        blocks = [columns_table(data).to_text(), choices.get("rule"), f"saved the policy{way} to {out}"]
        return show(
            as_json, {**result, "columns": data.describe().to_dict("records")}, "\n\n".join(filter(None, blocks))
        )
    click.echo(f"saved the policy to {out}; estimating its value", err=True)
    found = agents.diagnose(agent, data, seed=seed)
    if report:
        found.to_html(report)
    show(as_json, {"out": out, **found.to_dict()}, str(found))


@click.command()
@click.argument("policy")
@click.argument("table")
@click.option("--out", required=True, help="CSV, or by its ending .tsv, .parquet, .xlsx, .dta or .sav.")
@click.option("--gains", is_flag=True, help="Also write each action's estimated gain over the advice.")
@click.option("--recommendation", help="The column of advice, if it is not the one that it was in training.")
@reading_options
@json_option
def predict(
    policy: str,
    table: str,
    out: str,
    gains: bool,
    recommendation: str | None,
    missing: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Write the rows of TABLE with the action of a saved POLICY, in the column policy_action."""
    check_outputs([out], [policy, table])
    check_format(out)
    agent = agents.load(policy)
    if gains and not isinstance(agent, agents.SuperAgent):
        raise ValueError(f"--gains needs a SuperAgent, and {policy} holds a {type(agent).__name__}")
    source = Dataset.load(table).to_frame() if is_saved_dataset(table) else table
    rows = read_table(source, input_names(agent.schema_), options)
    options |= {"recommendation": recommendation, "missing": missing_codes(missing)}
    actions = agent.predict(rows, **options)
    added = {OUTPUT_COLUMN: actions}
    if isinstance(agent, agents.SuperAgent) and gains:
        labelled = Path(out).suffix.lower() in (".dta", ".sav")  # Their names allow only letters, digits and _.
        for label, column in agent.gains(rows, **options).items():
            added[re.sub(r"\W", "_", f"gain_{label}") if labelled else f"gain_{label}"] = column.to_numpy()
    if not rows.matches(OUTPUT_COLUMN) and (taken := [name for name in added if rows.matches(name)]):
        raise ValueError(f"{table} already has a column {taken[0]}: rename it")
    if earlier := [place for name in added for place in rows.matches(name)]:
        warn(f"{table} has the results of an earlier prediction, which {out} replaces")
    kept = rows.frame.iloc[:, [place for place in range(rows.frame.shape[1]) if place not in earlier]]
    write_table(kept.assign(**added), out, rows)
    counts = Counter(map(str, actions.tolist()))
    text = ", ".join(f"{label}: {count:,}" for label, count in sorted(counts.items()))
    show(
        as_json, {"out": out, "rows": len(actions), "actions": counts}, f"wrote {len(actions):,} rows to {out} ({text})"
    )
