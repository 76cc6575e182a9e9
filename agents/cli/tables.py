"""``superrl fit`` and ``predict``."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import agents
from agents.agent.base import Agent
from agents.agent.withholding import refuse_rejected
from agents.bench.runner import importing_from
from agents.bench.specs import resolve
from agents.cli.options import READING, list_option, pieces_of, reading_options, role_options
from agents.cli.outputs import check_outputs, keep_piloted_policy
from agents.cli.reading import is_saved_dataset, picked, read_dataset, subgroup_columns
from agents.cli.shared import json_option, seed_option, show
from agents.core.drawn_files import COLUMNS
from agents.core.record import COLUMN, records_in
from agents.core.saving import obstacle_to_saving
from agents.reports.brief import brief
from agents.reports.fit_page import columns_table
from confounded_envs import Dataset
from confounded_envs.support import Array, check_choice, listing, long_job, progress, warn
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.table import Table
from confounded_envs.tables.write_file import check_format, write_table

LEARNERS = ["SuperAgent", "ProximalBandit", "ProximalFQI", "ProximalHistoryFQI", "OperatorPlanner", "LatentClassAgent"]
LEARNERS += ["NaiveFQI", "BehaviorCloning", "ProxyAdjustedFQI", "ConservativeFQI", "WorldModelAgent"]
SETTINGS = ["confidence", "sensitivity", "depth", "budget", "override_cost", "action_costs", "discount"]
SETTINGS += ["rule_columns", "min_leaf", "regressor", "candidates"]
OUTPUT_COLUMN = "policy_action"


def _action_costs(values: Sequence[str]) -> dict[str, float]:
    try:
        pairs = (piece.rsplit("=", 1) for piece in pieces_of(values))
        return {label.strip(): float(cost) for label, cost in pairs}
    except ValueError as error:
        example = """drug=1.5, or '"high, iv=2"' for a label with a comma"""
        raise ValueError(f"--action-costs takes ACTION=COST, such as {example}, not {','.join(values)!r}") from error


def _made(flag: str, name: str, methods: tuple[str, str]) -> object:
    if ":" not in name and "act" in methods:
        check_choice("candidate", name, LEARNERS)
    with importing_from([str(Path.cwd())]):
        kind = resolve(name)
    try:
        made = kind()
    except TypeError as error:
        raise ValueError(f"{flag} takes a class that needs no arguments, and {name} is none: {error}") from error
    if not all(hasattr(made, method) for method in methods):
        raise ValueError(f"{flag} needs a class with {' and '.join(methods)}, and {name} lacks them")
    if cause := obstacle_to_saving(made):
        raise ValueError(f"{flag} {name}: {cause}")
    return made


def _make_agent(learner: str, seed: int, use_z: bool, use_recommendation: bool, settings: dict[str, object]) -> Agent:
    agent: Agent = getattr(agents, learner)(seed=seed, use_z=use_z)
    for name in settings.keys() - agent.get_params().keys():
        others = ", ProximalBandit or ProximalFQI" if name == "confidence" else ""
        raise ValueError(f"{learner} has no --{name.replace('_', '-')}: use SuperAgent{others}")
    if "use_recommendation" in agent.get_params():
        settings["use_recommendation"] = use_recommendation
    agent.set_params(**settings)
    return agent


@click.command()
@click.argument("table")
@role_options
@click.option("--agent", "learner", type=click.Choice(LEARNERS), default="SuperAgent", show_default=True)
@click.option("--confidence", type=float, help="Such as 0.95: override only where a gain is established.")
@click.option(
    "--sensitivity", type=float, help="Such as 2: override only where the gain survives this much confounding."
)
@click.option("--depth", type=int, help="1 to 3: learn a rule that a person can read.")
@click.option("--budget", type=float, help="Such as 0.1: override at most this share.")
@click.option("--override-cost", type=float, help="What any override costs, in units of the reward.")
@list_option("--action-costs", "What actions cost, in units of the reward.", "ACTION=COST,...", _action_costs)
@click.option("--discount", type=float, help="Such as 0.99: what a reward is worth for each step that it is delayed.")
@list_option("--rule-columns", "With --depth: the only columns to ask about.")
@click.option("--min-leaf", type=int, help="With --depth: the fewest rows in a leaf.")
@click.option("--regressor", metavar="MODULE:NAME", help="A scikit-learn regressor's class, as one more candidate.")
@list_option("--candidates", "Further learners for the referee to judge.", "NAME,...")
@click.option("--no-recommendation", is_flag=True, help="Learn a policy that does not read the recommendation.")
@click.option("--no-z", is_flag=True, help="Learn a policy that does not read Z.")
@list_option("--by", "Also give the gain within the subgroups of these columns.")
@click.option("--out", required=True, help="Where to save the policy.")
@click.option("--report", help="Where to write the HTML report.")
@click.option("--no-diagnostics", is_flag=True, help="Only fit. The value and the checks take several times as long.")
@seed_option
@json_option
def fit(
    table: str,
    learner: str,
    no_recommendation: bool,
    no_z: bool,
    by: list[str],
    out: str,
    report: str | None,
    no_diagnostics: bool,
    seed: int,
    as_json: bool,
    **roles: Any,
) -> None:
    """Learn a policy from a TABLE or a saved Dataset, estimate its value, and give the reasons to doubt it."""
    check_outputs([report], [table], policy=out)
    if (report or by) and no_diagnostics:
        raise ValueError(f"{'--report' if report else '--by'} needs the diagnostics: leave out --no-diagnostics")
    settings = {name: value for name in SETTINGS if (value := roles.pop(name)) not in (None, [], {})}
    if "regressor" in settings:
        settings["regressor"] = _made("--regressor", settings["regressor"], ("fit", "predict"))
    if "candidates" in settings:
        settings["candidates"] = [_made("--candidates", name, ("fit", "act")) for name in settings["candidates"]]
    agent = _make_agent(learner, seed, not no_z, not no_recommendation, settings)
    with long_job():
        progress(f"reading {table}")
        data = read_dataset(table, roles)
        if data.schema.guards and no_diagnostics:
            raise ValueError("a guard is checked only by the diagnostics: leave out --no-diagnostics")
        groups = subgroup_columns(table, by, data, roles) if by else None
        progress(f"fitting {learner} on {len(data.action):,} rows")
        agent.fit(data)
        found = None if no_diagnostics else agents.diagnose(agent, data, seed=seed, by=groups)
    if found is not None:
        found.store_verdict()
    keep_piloted_policy(out, agent, table)
    agent.save(out)  # Only now, so that a fit that is cut short leaves no policy without its verdict.
    if found is None:
        choices = agent._choices()
        result = {"out": out, "steps": len(data.action), "notes": list(data.notes), "choices": choices}
        way = f", identified by {choices['way']}," if "way" in choices else ""
        blocks = [columns_table(data).to_text(), choices.get("rule"), f"saved the policy{way} to {out}"]
        result["columns"] = data.describe().to_dict("records")
        return show(as_json, result, "\n\n".join(filter(None, blocks)))
    if report:
        found.to_html(report)
    show(as_json, {"out": out, **found.to_dict()}, brief(found, report) if report else str(found))


def _drawn(
    agent: Agent, rows: Table, share: float, seed: int | None, case_id: str | None, options: dict[str, Any]
) -> tuple[Table, dict[str, Array]]:
    """The table, and a pilot's columns. A row that has a record keeps its action, which may be what was given."""
    drawn = agent.pilot(rows, share, seed, id=case_id, **options)
    columns = {str(name): column.to_numpy() for name, column in drawn.items()}
    if records := records_in(rows):
        if rows.matches("action"):
            given = rows.column("action").to_numpy(dtype=object)
            columns["action"] = np.where([each is None for each in records], columns["action"].astype(object), given)
        return rows, columns
    advice_column = options["recommendation"] or agent.schema_.recommendation or agent.schema_.action
    if advice_column == "action" and agent.incumbent_ is None:
        if rows.matches("recommendation"):
            raise ValueError("the advice is in the column 'action', which a pilot writes: give it another name")
        warn("the advice was in the column 'action', and is written as 'recommendation'")
        header = rows.frame.columns[rows.matches("action")[0]]
        rows = replace(rows, frame=rows.frame.rename(columns={header: "recommendation"}))
    if taken := [name for name in COLUMNS.values() if rows.matches(name)]:
        raise ValueError(f"the table already has a column {taken[0]}, and no pilot's record: rename it")
    return rows, columns


def _gain_columns(agent: Agent, rows: Table, out: str, options: dict[str, Any]) -> dict[str, Array]:
    if not isinstance(agent, agents.SuperAgent):
        raise ValueError(f"--gains needs a SuperAgent, and this policy is a {type(agent).__name__}")
    gains = {f"gain_{label}": column.to_numpy() for label, column in agent.gains(rows, **options).items()}
    if Path(out).suffix.lower() in (".dta", ".sav"):  # Their names allow only letters, digits and _.
        return {re.sub(r"\W", "_", name): column for name, column in gains.items()}
    return gains


def _with_columns(rows: Table, added: dict[str, Array], path: str) -> pd.DataFrame:
    """Only the columns of an earlier prediction give way to those that are added."""
    if taken := [name for name in added if rows.matches(name)]:
        if not (rows.matches(OUTPUT_COLUMN) or rows.matches(COLUMN)):
            raise ValueError(f"{path} already has a column {taken[0]}: rename it")
        warn(f"{path} has the results of an earlier prediction, which the new ones replace in the output")
    earlier = [place for name in taken for place in rows.matches(name)]
    return rows.frame.iloc[:, [place for place in range(rows.frame.shape[1]) if place not in earlier]].assign(**added)


@click.command()
@click.argument("policy")
@click.argument("table")
@click.option("--out", required=True, help="CSV, or by its ending .tsv, .parquet, .xlsx, .dta or .sav.")
@click.option("--gains", is_flag=True, help="Also write each action's estimated gain over the advice.")
@click.option("--unproven", is_flag=True, help="Override even though the policy's report found no evidence of a gain.")
@click.option(
    "--pilot",
    is_flag=True,
    help="Draw between the policy and the advice: write action, drawn, propensity and pilot_record.",
)
@click.option("--share", type=float, help="With --pilot: the chance of the policy's action. By default 0.5.")
@click.option("--id", "case_id", help="With --pilot: a column of ids, so that a case drawn twice is noticed.")
@click.option(
    "--seed", type=click.IntRange(min=0), help="With --pilot: repeatable draws, which whoever knows it can foresee."
)
@click.option("--recommendation", help="The column of advice, if it is not the one that it was in training.")
@reading_options
@json_option
def predict(
    policy: str,
    table: str,
    out: str,
    gains: bool,
    unproven: bool,
    pilot: bool,
    share: float | None,
    case_id: str | None,
    seed: int | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Write the rows of TABLE with the action of a saved POLICY, in the column policy_action."""
    check_outputs([out], [policy, table])
    check_format(out)
    if not pilot and (share, case_id, seed) != (None, None, None):
        raise ValueError("--share, --id and --seed go with --pilot")
    agent = agents.load(policy)
    refuse_rejected(agent.verdict_)
    source = Dataset.load(table).to_frame() if is_saved_dataset(table) else table
    rows = read_table(source, input_names(agent.schema_), picked(options, READING))
    actions = agent.predict(rows, unproven=unproven or pilot, **options)
    added = {OUTPUT_COLUMN: actions}
    if actions.ndim == 2:
        if gains or pilot:
            raise ValueError("--gains and --pilot take a table with a row for each decision, and this one is wide")
        stages = zip(agent.schema_.stages or (), actions.T, strict=False)
        added = {f"{OUTPUT_COLUMN}_{stage}": own for stage, own in stages}
        actions = actions[np.not_equal(actions, np.array(None))]
    gain_columns = _gain_columns(agent, rows, out, options) if gains else {}
    if pilot:
        rows, drawn = _drawn(agent, rows, 0.5 if share is None else share, seed, case_id, options)
        added |= drawn
        actions = drawn["action"]
    write_table(_with_columns(rows, added | gain_columns, table), out, rows)
    counts = Counter(map(str, actions.tolist()))
    text = ", ".join(f"{listing([label])}: {count:,}" for label, count in sorted(counts.items()))
    result = {"out": out, "rows": len(actions), "actions": counts}
    show(as_json, result, f"wrote {len(actions):,} rows to {out} ({text})")
