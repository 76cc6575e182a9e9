"""The plots of a fit's report. They are narrow, so that a phone can show them."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from agents.core.tree import FOLLOWING, Answer
from agents.evaluation.intervals import Interval
from agents.identification.checks import Strengths
from agents.regression.strength import WEAK_F
from agents.reports.answer import gain_name, rival
from agents.reports.findings import Findings, Sensitivity
from agents.reports.pages import interval_plot, new_axes, wrapped


def gains_plot(found: Findings, rows: dict[str, Interval]) -> Figure:
    return interval_plot({name: (x.value, x.low, x.high) for name, x in rows.items()}, gain_name(found.data.schema))


def comparison_plot(found: Findings, rows: dict[str, Interval]) -> Figure:
    figure = gains_plot(found, rows)
    axes = figure.axes[0]
    if claims := [(found.naive[name], place) for place, name in enumerate(rows) if name in found.naive]:
        crosses = axes.plot(*zip(*claims, strict=True), "x", color="tab:red", markersize=7)[0]
        names = ["estimate and interval", "claimed if confounding is ignored"]
        figure.legend([axes.lines[0], crosses], names, loc="outside lower center", frameon=False)
        figure.set_figheight(figure.get_figheight() + 0.5)
    return figure


def _legend_below(figure: Figure) -> None:
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _gain_label(found: Findings) -> str:
    return wrapped(gain_name(found.data.schema), 28)


def budget_plot(found: Findings) -> Figure:
    figure, axes = new_axes(height=3.2)
    points = [(100 * share, x.value, x.low, x.high) for share, x in found.budget_curve.items()]
    percents, value, low, high = np.array([(0, 0, 0, 0), *points]).T
    axes.fill_between(percents, low, high, alpha=0.25, linewidth=0)
    axes.plot(percents, value, marker="o", markersize=3)
    axes.axhline(0, color="gray", linewidth=1)
    axes.axvline(100 * found.override_share, color="black", linestyle=":", label="this policy's share")
    axes.set(xlabel="% of cases overridden", ylabel=_gain_label(found), xlim=(0, 100))
    _legend_below(figure)
    return figure


def fifths_plot(found: Findings) -> Figure:
    figure, axes = new_axes(height=3.2)
    points = [(x.predicted, x.gain.value, x.gain.low, x.gain.high) for x in found.fifths]
    predicted, value, low, high = np.array(points).T
    axes.vlines(predicted, low, high)
    axes.plot(predicted, value, "o")
    axes.plot(*[[predicted.min(), predicted.max()]] * 2, "--", color="gray", label="as predicted")
    axes.axhline(0, color="gray", linewidth=1)
    axes.set(xlabel="predicted gain of an override", ylabel="held-out gain")
    _legend_below(figure)
    return figure


def sensitivity_plot(found: Findings, bounded: Sensitivity) -> Figure:
    figure, axes = new_axes(height=3.6)
    bounds, worst, best, low, high = np.array([(g, *pair, x.low, x.high) for g, (*pair, x) in bounded.curve.items()]).T
    axes.fill_between(bounds, low, high, alpha=0.15, color="tab:blue", linewidth=0, label="interval")
    axes.fill_between(bounds, worst, best, alpha=0.4, color="tab:blue", linewidth=0, label="worst to best case")
    axes.axhline(0, color="gray", linewidth=1)
    if bounded.turns_at and bounded.turns_at > 1:
        axes.axvline(bounded.turns_at, color="tab:red", linestyle="--", label="the verdict turns")
    if shown := [strength for strength in bounded.columns.values() if 1.01 < strength <= bounds[-1]]:
        axes.plot(shown, np.zeros(len(shown)), "^", color="black", label="recorded columns")
    axes.set(xlabel="G, the bound on confounding", ylabel=_gain_label(found), xscale="log", xlim=(1, bounds[-1]))
    axes.set_xticks([tick for tick in (1, 1.5, 2, 3, 5, 10, 20, 50, 100) if tick <= bounds[-1]])
    _legend_below(figure)
    return figure


def survival_plot(found: Findings) -> Figure:
    figure, axes = new_axes(height=3.2)
    for place, (name, colour) in enumerate(((rival(found), "gray"), ("this policy", "tab:blue"))):
        points = [(time, (x := pair[place]).value, x.low, x.high) for time, pair in found.survival.items()]
        time, *shares = np.array([(0, 1, 1, 1), *points]).T
        share, low, high = 100 * np.clip(shares, 0, 1)
        axes.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(time, share, color=colour, marker="o", markersize=3, label=name)
    axes.set(xlabel=wrapped(found.data.schema.reward, 40), ylabel="% surviving", xlim=(0, None))
    _legend_below(figure)
    return figure


def tree_plot(answers: list[Answer]) -> Figure:
    """Each answer hangs from the one before it that is less deep."""
    figure, axes = new_axes(height=0.2 + 0.45 * len(answers))
    axes.set(xlim=(0, 1), ylim=(len(answers) - 0.5, -0.7))
    axes.axis("off")
    for row, answer in enumerate(answers):
        left = 0.05 + 0.07 * answer.depth
        parent = max((i + 0.3 for i in range(row) if answers[i].depth < answer.depth), default=-0.6)
        axes.plot([left - 0.04, left - 0.04, left], [parent, row, row], color="gray", linewidth=1)
        text = axes.text(left + 0.01, row, wrapped(answer.condition, 28 - 3 * answer.depth), va="center", fontsize=9)
        text.set_bbox({"boxstyle": "round", "facecolor": "white", "edgecolor": "gray"})
        if answer.order:
            colour = "#e6eaee" if answer.order == FOLLOWING else "#ffe0b0"
            order = axes.text(0.99, row, wrapped(answer.order, 18), ha="right", va="center", fontsize=9)
            order.set_bbox({"boxstyle": "round", "facecolor": colour, "edgecolor": "none"})
            axes.plot([left, 0.95], [row, row], ":", color="gray", linewidth=1)
    return figure


def strength_plot(strength: Strengths) -> Figure:
    figure, axes = new_axes(height=0.9 + 0.35 * len(strength))
    axes.barh(range(len(strength)), [each.f_statistic for each in strength.values()])
    axes.set_yticks(range(len(strength)), [wrapped(label) for label in strength])
    axes.axvline(WEAK_F, color="tab:red", linestyle="--")
    axes.set(xscale="symlog", xlabel="F (weak to the left of the line)")
    axes.set_xlim(0, max(100, 2 * max(each.f_statistic for each in strength.values())))
    axes.invert_yaxis()
    return figure


def overlap_plot(found: Findings) -> Figure:
    figure, axes = new_axes(height=2.6)
    counts = [np.histogram(chances, 40, (0, 1)) for chances in found.propensities.T[:10]]
    lines = [axes.stairs(*each) for each in counts]
    axes.legend(lines, [f" {label}"[:24] for label in found.rare_share][:10], frameon=False, ncols=1 + len(lines) // 4)
    axes.set(xlabel="chance of the action, given the recorded columns", ylabel="held-out rows")
    return figure
