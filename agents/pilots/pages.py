"""A pilot's plan and its running reading, in words, tables and plots."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from agents.pilots.planning import Plan
from agents.pilots.running import FIRST_LOOK, Running
from agents.reports.answer import gain_name
from agents.reports.pages import Page, Section, Table, new_axes, wrapped
from confounded_envs.data.schema import Schema

DECISIONS = {
    "adopt": "Adopt: the pilot shows that the policy does better than the expert.",
    "stop": "Stop: the pilot shows that the policy does worse than the expert.",
    "go on": "Go on: the pilot does not yet show whether the policy does better.",
}
AGAINST_LOG = {
    "as predicted": "which the pilot agrees with so far",
    "below": "and the pilot shows less, so the log's assumptions or the cases differ",
    "above": "and the pilot shows more",
}


def plan_page(plan: Plan, schema: Schema) -> Page:
    text = [
        f"The pilot needs {plan.cases:,} cases, for a power of {plan.power:.0%} if the true {gain_name(schema)} is "
        f"{plan.gain:.3g} a case. About {plan.drawn:,} of them would be drawn, and {plan.overridden:,} overridden.",
        f"If the policy is in truth as much worse, the pilot costs {plan.cost:.3g} in all, or "
        f"{plan.cost / max(plan.overridden, 1):.3g} for each case overridden. A trial that compared everyone would "
        f"need {plan.cases_if_all_drawn:,} cases.",
        "This is for one look, at the end. Looking as the pilot runs may end it sooner, and needs more cases for the "
        "same power.",
    ]
    sizes = [round(plan.cases * factor) for factor in (0.25, 0.5, 1, 1.5, 2)]
    table = Table(["cases", "power"], [[f"{size:,}", f"{plan.power_at(size):.0%}"] for size in sizes], left=0)
    return Page("How large a pilot?", [Section("Plan", text, [table], [lambda: _power_plot(plan)])], narrow=True)


def _power_plot(plan: Plan) -> Figure:
    figure, axes = new_axes(height=2.9)
    sizes = np.linspace(0, 2.2 * plan.cases, 100)
    axes.plot(sizes, 100 * plan.power_at(sizes))
    axes.plot(plan.cases, 100 * plan.power_at(plan.cases), "o", color="black", label=f"the plan: {plan.cases:,} cases")
    axes.set(xlabel="cases seen, drawn or not", ylabel="power, %", xlim=(0, sizes[-1]), ylim=(0, 102))
    axes.legend(frameon=False, loc="lower right")
    axes.grid(alpha=0.3)
    return figure


def running_page(found: Running, schema: Schema) -> Page:
    seen = f"After {len(found.gain):,} cases, {found.drawn:,} of them drawn,"
    text = [
        DECISIONS[found.decision],
        f"{seen} it is too early for an interval: that takes {FIRST_LOOK} draws with varied outcomes.",
    ]
    if started := np.isfinite(found.low[-1]):
        text[1] = (
            f"{seen} the {gain_name(schema)} is {found.gain[-1]:.3g} a case ({100 * found.level:g}% interval "
            f"{found.low[-1]:.3g} to {found.high[-1]:.3g}). That interval holds however often you look."
        )
    if found.against_log and started:
        text.append(f"The log had predicted {found.predicted:.3g}, {AGAINST_LOG[found.against_log]}.")
    plots = [lambda: _running_plot(found, gain_name(schema))] if started else []
    return Page("The pilot so far", [Section("Decision", text, plots=plots)], narrow=True)


def _running_plot(found: Running, label: str) -> Figure:
    figure, axes = new_axes(height=3.3)
    shown = np.flatnonzero(np.isfinite(found.low))
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, 500).astype(int))]
    axes.fill_between(shown + 1, found.low[shown], found.high[shown], alpha=0.25, linewidth=0, label="interval")
    axes.plot(shown + 1, found.gain[shown], label="estimate")
    axes.axhline(0, color="gray", linewidth=1)
    if found.predicted is not None:
        axes.axhline(found.predicted, color="black", linestyle=":", label="the log's prediction")
    axes.set(xlabel="cases seen", ylabel=wrapped(label, 28), xlim=(0, len(found.gain)))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
