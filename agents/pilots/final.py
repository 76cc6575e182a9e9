"""One look at the end: a table as a Dataset that a saved policy can be valued on, and a pilot's final report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from agents.core.drawn_files import COLUMNS
from agents.evaluation.verdict import NO_EVIDENCE, verdict_of
from agents.identification.doubt import Doubt
from agents.pilots.ages import Ages
from agents.pilots.files import ADVICE, PilotFile
from agents.pilots.outcomes import is_own_outcome
from agents.pilots.reading import read_file
from agents.reports.diagnostics import Diagnostics
from confounded_envs import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import one_hot, quietly, warn
from confounded_envs.tables.roles import split_event
from confounded_envs.tables.spelling import text_key
from confounded_envs.tables.table import Table

#: Columns of our own, which hold what the records say.
RECORDED = {"action": "(drawn action)", "recommendation": ADVICE, "randomized": "(drawn)", "propensity": "(propensity)"}
ONLY_DRAWN = "only the drawn cases have outcomes"


def dataset_of(pilot: PilotFile, weight: str | None, group: str | None, group_identical: bool) -> Dataset:
    """If the outcome is not the agent's own, the agent loses its costs. It still acts as it did."""
    agent = pilot.agent
    if not is_own_outcome(pilot.schema, agent.schema_) and not pilot.may_be_renamed:
        free = {"action_costs": None, "override_cost": 0.0}
        agent.set_params(**{name: value for name, value in free.items() if name in agent.get_params()})
    schema = _without_absent_roles(pilot.schema, pilot.table)
    schema = replace(schema, weight=weight or schema.weight)
    options: dict[str, Any] = {**pilot.options, "group": group, "group_identical": group_identical}
    if not pilot.is_trial:
        return Dataset.from_table(pilot.table, like=replace(schema, **_draw_roles(pilot)), **options)
    changes: dict[str, Any] = {**RECORDED, "w": (), "instrument": (), "mediator": ()}
    data = Dataset.from_table(_trial_table(pilot), like=replace(schema, **changes), **options)
    rows = data.table_rows
    data = _bound_to_advice(data)
    data.table_rows = None if rows is None else pilot.rows[rows]
    return data


def _without_absent_roles(schema: Schema, table: Table) -> Schema:
    """Those that only identified the policy's own log."""
    changes: dict[str, Any] = {}
    for role in ("w", "instrument", "mediator", "o0"):
        if not all(table.matches(column.name) for column in getattr(schema, role)):
            changes[role] = schema.z if role == "o0" else ()
    for role in ("randomized", "propensity", "weight"):
        if isinstance(name := getattr(schema, role), str) and not table.matches(name):
            changes[role] = None
    return replace(schema, **changes)


def _draw_roles(pilot: PilotFile) -> Mapping[str, Any]:
    """For a table with no record: a pilot's own columns, and the roles that the user has moved."""
    schema = pilot.schema
    lacking = [name for role, name in COLUMNS.items() if not pilot.table.matches(name) and role not in pilot.moved]
    if not lacking:
        return {**COLUMNS, "recommendation": pilot.advice_column(), **pilot.moved}
    own = {schema.action, schema.recommendation, schema.randomized, schema.propensity, *schema.features("state")}
    strange = [name for name in COLUMNS.values() if pilot.table.matches(name) and name not in own]
    if len(strange) > 1 and "action" not in pilot.moved:
        raise ValueError(
            f"this table looks like a pilot, but has no record and no column {lacking[0]!r}: name that column"
        )
    return pilot.moved


def _trial_table(pilot: PilotFile) -> Table:
    """A row for each case, up to the last that has an outcome."""
    schema = pilot.schema
    labels = np.array(schema.labels, dtype=object)
    has_outcome = np.array([bool(text_key(cell)) for cell in pilot.parser.labelled(schema.reward)])
    filled = pilot.of_each_case(np.where(has_outcome, np.arange(len(has_outcome)), np.nan)).first()
    frame = pilot.table.frame.iloc[np.where(filled.isna(), pilot.rows, filled).astype(int)].copy()
    frame[RECORDED["action"]] = labels[[each.action for each in pilot.records]]
    frame[ADVICE] = labels[[each.advice for each in pilot.records]]
    frame[RECORDED["randomized"]] = pilot.drawn
    frame[RECORDED["propensity"]] = [each.propensity for each in pilot.records]
    known = np.flatnonzero(~np.isnan(pilot.outcome(None).values))
    if _has_only_drawn_outcomes(pilot):
        warn(f"{ONLY_DRAWN}, so the gain is known, but not the mean outcome of all cases")
        # An undrawn case gains nothing whatever its outcome, so any will do to keep it among the cases.
        stand_ins = np.resize(known, (~pilot.drawn).sum())
        guards = (split_event(each.name, pilot.table)[0] for each in schema.guards)
        for name in filter(None, (schema.reward, schema.event, *guards)):
            place = pilot.table.matches(name)[0]
            frame.iloc[~pilot.drawn, place] = frame.iloc[stand_ins, place].to_numpy()
    return replace(pilot.table, frame=frame.iloc[: known.max(initial=0) + 1])


def _has_only_drawn_outcomes(pilot: PilotFile) -> bool:
    with quietly():
        known = ~np.isnan(pilot.outcome(None).values)
    return bool(known.any() and pilot.drawn[known].all() and not pilot.drawn.all())


def _bound_to_advice(data: Dataset) -> Dataset:
    """A case that was not drawn because it is unlike the log keeps the advice, so no gain may be counted for it."""
    if data.unfamiliar is None:
        return data
    is_bound = data.unfamiliar & ~data.randomized & (data.action == data.recommendation)
    only_advice = one_hot(data.recommendation, data.n_actions) > 0
    allowed = True if data.allowed is None else data.allowed
    return data.replace(allowed=np.where(is_bound[:, None], only_advice, allowed))


def final_report(report: Diagnostics, pilot: PilotFile, level: float) -> Diagnostics:
    """A pilot's final verdict must survive what its running one must."""
    if report.estimate is None or not pilot.is_trial:
        return report
    with quietly():
        running = read_file(pilot, level, 0.0, Ages(), None)
    gain = report.estimate.versus_behavior
    has_verdict = report.verdict != NO_EVIDENCE
    doubts = []
    if has_verdict and max(gain.low, -gain.high) <= running.missing_doubt:
        text = f"Some drawn cases have no outcome or no row, and could move the gain by {running.missing_doubt:.2g}."
        doubts.append(Doubt("pending outcomes", text))
    if running.obstacles:
        doubts.append(Doubt("flawed pilot", " ".join(f"{each[0].upper()}{each[1:]}." for each in running.obstacles)))
    warnings = {doubt.name: doubt.text for doubt in doubts} | report.warnings
    if running.has_refusals:
        warnings["refusals"] = "Some cases were not given what was drawn. The gain is that of the draw."
    report = replace(report, verdict=verdict_of(gain, doubts) if has_verdict else NO_EVIDENCE, warnings=warnings)
    return _without_means(report) if _has_only_drawn_outcomes(pilot) else report


def _without_means(report: Diagnostics) -> Diagnostics:
    """With no figure that needs the outcome of an undrawn case."""
    left_out = report.left_out | {"mean outcomes, the effects and the other policies": ONLY_DRAWN}
    report = replace(report, comparisons={}, naive={}, budget_curve={}, fifths=[], survival={})
    return replace(report, effects={}, average_effects={}, conditions={}, left_out=left_out, knows_means=False)
