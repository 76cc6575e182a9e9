"""A pilot's plan and its running reading, in words, tables and plots."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from agents.pilots.effects import Effect
from agents.pilots.planning import PilotPlan
from agents.pilots.running import PREDICTED_SHARE, Running
from agents.reports.answer import gain_name
from agents.reports.guards import HARMED, WITHIN, GuardEffect, guards_section
from agents.reports.pages import Page, Section, Table, new_axes, quoted, wrapped
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array

DECISIONS = {
    "adopt": "Adopt: the pilot shows that the policy does better than {}.",
    "stop": "Stop: the pilot shows that the policy does worse than {}.",
    "go on": "Go on: the pilot does not yet show whether the policy does better.",
}
FAR = 6  # Half widths of the last interval.
ONE_LOOK = "This is for one look, at the end. A pilot that is read as it runs needs more: plan it with running."
AS_IT_RUNS = (
    "It may be read as it runs, and will most often end sooner. With {:.3g} as its least gain, a useless policy is "
    "stopped about as soon."
)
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
        AS_IT_RUNS.format(plan.gain) if plan.running else ONE_LOOK,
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
    started = _begun(found.low, found.high)[-1]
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
    if found.decision == "go on" and found.low[-1] <= 0 and not found.obstacles:
        text.append(_when_it_stops(found))
    text.append(f"This is the reading on {found.day}, of the policy {found.policy} for {quoted(found.schema.action)}.")
    sections = [Section("Decision", text, plots=_plots(found)), _arms_section(found), guards_section(found.guards)]
    title = f"{found.decision.capitalize()}: the pilot of {found.policy_file or f'policy {found.policy}'}"
    return Page(title, [section for section in sections if section], narrow=True)


def _plots(found: Running) -> list[Callable[[], Figure]]:
    """Of each interval that has begun. A harmed guard's comes first, as the decision rests on it."""
    plots: list[Callable[[], Figure]] = [partial(_gain_plot, found)] * int(_begun(found.low, found.high).any())
    for effect, path in zip(found.guards, found.guard_paths, strict=True):
        if _begun(path.low, path.high).any():
            plots.insert(0 if effect.status == HARMED else len(plots), partial(_guard_plot, effect, path))
    return plots


def _begun(low: Array, high: Array) -> Array:
    """A skewed outcome's interval may have only one end."""
    return np.isfinite(low) | np.isfinite(high)


def _least(found: Running) -> str:
    source = "the least worth adopting"
    if found.stated_gain is None:
        source = f"which is {PREDICTED_SHARE:.0%} of what the log predicted"
    return f"a {gain_name(found.schema)} of {found.least_gain:.3g} a case, {source}"


def _when_it_stops(found: Running) -> str:
    if found.least_gain:
        return f"It will stop once it rules out {_least(found)}."
    return "It will stop only for a loss. To stop a policy that gains too little, give --least-gain (least_gain)."


def _span(low: float, high: float) -> str:
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.3g} to {high:.3g}"
    return f"from {low:.3g} up" if np.isfinite(low) else f"up to {high:.3g}"


def _decision(found: Running) -> str:
    if found.obstacles:
        return "Go on: the file must be put right before it can be read for a decision."
    if harmed := [each for each in found.guards if each.status == HARMED]:
        return f"Stop: the guard {harmed[0]}"
    if found.is_futile and found.high[-1] >= 0:
        remedy = " If less would be worth adopting, give --least-gain (least_gain)." * (found.stated_gain is None)
        return f"Stop: the pilot rules out {_least(found)}.{remedy}"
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


def _gain_plot(found: Running) -> Figure:
    marks = {"the least worth adopting": found.least_gain or None, "the log's prediction": found.predicted}
    return _path_plot(found.gain, found.low, found.high, gain_name(found.schema), marks)


def _guard_plot(effect: GuardEffect, path: Effect) -> Figure:
    """In the column's own units."""
    guard = effect.guard
    sign = 1 if guard.better == "higher" else -1
    low, high = np.sort([sign * path.low, sign * path.high], axis=0)
    label = f"change in {quoted(guard.name)}"
    colour = "tab:red" if effect.status == HARMED else "tab:blue"
    figure = _path_plot(sign * path.gain, low, high, label, {"the margin": -sign * guard.margin}, colour)
    figure.suptitle(wrapped(f"The guard {quoted(guard.name)} is {effect.status}", 50), fontsize="medium")
    return figure


def _limits(value: float, low: float, high: float, marks: list[float]) -> tuple[float, float]:
    """The first intervals are vast, so the scale is the last one's. It takes in 0, and any mark that is not far off."""
    reach = max(abs(end - value) for end in (low, high) if np.isfinite(end))
    bottom = min(value - 2 * reach, 0)
    top = max(value + 2 * reach, 0)
    heights = [bottom, top, *(mark for mark in marks if bottom - FAR * reach < mark < top + FAR * reach)]
    return min(heights) - reach / 2, max(heights) + reach / 2


def _path_plot(
    value: Array, low: Array, high: Array, label: str, marks: dict[str, float | None], colour: str = "tab:blue"
) -> Figure:
    figure, axes = new_axes(height=3.3)
    shown = np.flatnonzero(_begun(low, high))
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, 500).astype(int))]
    limits = _limits(value[shown[-1]], low[shown[-1]], high[shown[-1]], [x for x in marks.values() if x is not None])
    ends = (end[shown].clip(*limits) for end in (low, high))
    axes.fill_between(shown + 1, *ends, color=colour, alpha=0.25, linewidth=0, label="interval")
    axes.plot(shown + 1, value[shown], color=colour, label="estimate")
    axes.axhline(0, color="gray", linewidth=1)
    for (name, height), style in zip(marks.items(), ("--", ":"), strict=False):
        if height is not None:
            place = "" if limits[0] < height < limits[1] else " (off the scale)"
            axes.axhline(height, color="black", linestyle=style, label=f"{name}, {height:.3g}{place}")
    axes.set(xlabel="cases seen", ylabel=wrapped(label, 28), xlim=(0, len(value)), ylim=limits)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
