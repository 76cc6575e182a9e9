"""A pilot's plan and its running reading, in words, tables and plots."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from agents.pilots.planning import PilotPlan
from agents.pilots.running import Running
from agents.reports.answer import gain_name
from agents.reports.guards import HARMED, WITHIN, guards_section
from agents.reports.pages import Page, Section, Table, new_axes, quoted, wrapped
from confounded_envs.data.schema import Schema

DECISIONS = {
    "adopt": "Adopt: the pilot shows that the policy does better than {}.",
    "stop": "Stop: the pilot shows that the policy does worse than {}.",
    "go on": "Go on: the pilot does not yet show whether the policy does better.",
}
ONE_LOOK = "This is for one look, at the end. A pilot that is read as it runs needs more: plan it with running."
REFUSED = "if every case complied. The pilot shows less, as it would where some do not"
AGAINST_LOG = {
    "as predicted": "which the pilot agrees with so far",
    "below": "and the pilot shows less. The log's estimate was too high, or the cases differ",
    "above": "and the pilot shows more",
}


def plan_page(plan: PilotPlan, schema: Schema) -> Page:
    text = [
        f"The pilot needs {plan.cases:,} cases, for a power of {plan.power:.0%} if the true {gain_name(schema)} is "
        f"{plan.gain:.3g} a case. About {plan.drawn:,} of them would be drawn, and {plan.overridden:,} overridden.",
        f"If the policy is in truth as much worse, the pilot costs {float(f'{plan.cost:.3g}'):,.10g} in all, or "
        f"{plan.cost / max(plan.overridden, 1):.3g} for each case overridden. A trial that compared everyone would "
        f"need {plan.cases_if_all_drawn:,} cases.",
        "It may be read as it runs, and will most often end sooner." if plan.running else ONE_LOOK,
    ]
    for name, cases in plan.guard_cases.items():
        text.append(
            f"To show that {quoted(name)} is within its margin takes {cases:,} cases, if it is in truth unchanged."
        )
    if plan.guard_cases:
        text.append("The plan's power is for the gain and the guards together. That below is for the gain alone.")
    sizes = [round(plan.cases * factor) for factor in (0.25, 0.5, 1, 1.5, 2)]
    table = Table(["cases", "power"], [[f"{size:,}", f"{plan.power_at(size):.0%}"] for size in sizes], left=0)
    return Page("How large a pilot?", [Section("Plan", text, [table], [lambda: _power_plot(plan)])], narrow=True)


def _power_plot(plan: PilotPlan) -> Figure:
    figure, axes = new_axes(height=2.9)
    sizes = np.linspace(0, 2.2 * plan.cases, 100)
    axes.plot(sizes, 100 * plan.power_at(sizes))
    axes.plot(plan.cases, 100 * plan.power_at(plan.cases), "o", color="black", label=f"the plan: {plan.cases:,} cases")
    axes.set(xlabel="cases seen, drawn or not", ylabel="power, %", xlim=(0, sizes[-1]), ylim=(0, 102))
    axes.legend(frameon=False, loc="lower right")
    axes.grid(alpha=0.3)
    return figure


def running_page(found: Running) -> Page:
    name = gain_name(found.schema)
    started = np.isfinite([found.low[-1], found.high[-1]]).any()
    text = [_decision(found), *(f"{reason[0].upper()}{reason[1:]}." for reason in (*found.obstacles, *found.reasons))]
    if started:
        terms = ", as capped" * found.is_capped + ", net of costs" * found.is_net
        seen = f"After {len(found.gain):,} cases, {found.drawn:,} of them drawn,"
        span = f"{100 * found.level:g}% interval {_span(found.low[-1], found.high[-1])}"
        text.append(f"{seen} the {name} is {found.gain[-1]:.3g} a case{terms} ({span}).")
        text[-1] += " That interval holds however often you look"
        text[-1] += "." if found.is_exact else ", unless the outcome has rare extremes unlike any so far."
    if started and (own := found.among_compliers):
        text.append(f"For each drawn case that complies, it is {own.value:.3g} ({_span(own.low, own.high)}).")
    if found.against_log and started:
        against = REFUSED if found.has_refusals and found.against_log == "below" else AGAINST_LOG[found.against_log]
        text.append(f"The log had predicted {found.predicted:.3g}, {against}.")
    plots = [lambda: _running_plot(found, name)] if np.isfinite(found.high - found.low).any() else []
    sections = [_arms_section(found), Section("Decision", text, plots=plots), guards_section(found.guards)]
    return Page("The pilot so far", [section for section in sections if section], narrow=True)


def _span(low: float, high: float) -> str:
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.3g} to {high:.3g}"
    return f"from {low:.3g} up" if np.isfinite(low) else f"up to {high:.3g}"


def _decision(found: Running) -> str:
    if found.obstacles:
        return "Go on: the file must be put right before it can be read for a decision."
    if harmed := [each for each in found.guards if each.status == HARMED]:
        return f"Stop: the guard {harmed[0]}"
    if found.decision == "go on" and found.low[-1] > 0:
        unsettled = next(each for each in found.guards if each.status != WITHIN)
        return f"Go on: the pilot shows a gain, but the guard {unsettled}"
    schema = found.schema
    has_adviser = schema.randomized is not True or schema.recommendation
    return DECISIONS[found.decision].format(
        "the expert" if has_adviser else quoted(schema.labels[schema.control_action])
    )


def _arms_section(found: Running) -> Section:
    rows = []
    for arm in found.arms:
        counts = ("" if count is None else f"{count:,}" for count in (arm.drawn, arm.complied, arm.pending, arm.lost))
        rows.append([arm.name, *counts, "" if arm.mean is None else f"{arm.mean:.3g}"])
    header = ["drawn to", "cases", "complied", "pending", "lost", f"mean {found.schema.reward}"]
    columns = len(header) - bool(found.schema.event)  # Censored times have no plain mean.
    return Section("The arms", tables=[Table(header[:columns], [row[:columns] for row in rows])])


def _running_plot(found: Running, label: str) -> Figure:
    figure, axes = new_axes(height=3.3)
    shown = np.flatnonzero(np.isfinite(found.high - found.low))
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, 500).astype(int))]
    axes.fill_between(shown + 1, found.low[shown], found.high[shown], alpha=0.25, linewidth=0, label="interval")
    axes.plot(shown + 1, found.gain[shown], label="estimate")
    axes.axhline(0, color="gray", linewidth=1)
    if found.predicted is not None:
        axes.axhline(found.predicted, color="black", linestyle=":", label="the log's prediction")
    axes.set(xlabel="cases seen", ylabel=wrapped(label, 28), xlim=(0, len(found.gain)))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
