"""The benchmark report's plots."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from agents.bench.reporting.intervals import mean_interval
from agents.bench.reporting.results import HARM

MARKERS = "osD^vP*X"
STYLES = ("-", "--", ":")
Panel = tuple[str, str, pd.DataFrame]


def short_name(env: str) -> str:
    return env.split(":")[-1].removeprefix("Confounded").removesuffix("-v0") or env


def describe(parameters: dict[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in parameters.items())


def size_panels(frame: pd.DataFrame) -> Iterator[Panel]:
    for (env, parameters), runs in frame.groupby(["env", "parameters"], sort=False):
        if runs["size"].nunique() > 1 and "problem" not in json.loads(parameters):
            yield f"{short_name(env)} {describe(json.loads(parameters))}", "episodes", runs.assign(x=runs["size"])


def dial_panels(frame: pd.DataFrame) -> Iterator[Panel]:
    """A panel for each numeric parameter that varies while the others and the size stay fixed."""
    parsed = frame["parameters"].map(json.loads)
    for dial in dict.fromkeys(name for each in parsed for name in each if name != "problem"):
        chosen = [isinstance(each.get(dial), (int, float)) for each in parsed]
        rest = [describe({name: value for name, value in each.items() if name != dial}) for each in parsed[chosen]]
        dialled = frame[chosen].assign(x=[each[dial] for each in parsed[chosen]], rest=rest)
        for (env, others, size), runs in dialled.groupby(["env", "rest", "size"], sort=False):
            if runs["x"].nunique() > 1:
                yield f"{short_name(env)} {others} n={size:,}", dial, runs


def share_plot(shares: pd.DataFrame, agents: list[str]) -> Figure:
    """Each agent's runs, from its worst to its best. Losses beyond the whole gain are on a log scale."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    lines = {}
    for index, agent in enumerate(agents):
        own = shares[shares["agent"] == agent]
        if own.empty:
            continue
        colour = colormaps["tab10"](index % 10)
        style = STYLES[index // 10 % 3]
        percents = np.linspace(0, 100, len(own) + 1)
        lines[f" {agent[:40]}"] = axes.stairs(np.sort(own["score"]), percents, baseline=None, color=colour, ls=style)
    axes.axhspan(min(shares["score"].min(), -0.3), -HARM, color="tab:red", alpha=0.07, linewidth=0)
    axes.axhline(0, color="gray", linewidth=1)
    axes.set_yscale("symlog", linthresh=1, linscale=2)
    axes.set_yticks([tick for tick in (-100, -10, -1, -0.5, 0, 0.5, 1) if tick >= min(shares["score"].min(), 0)])
    axes.set(xlabel="% of the agent's runs, worst first", ylabel="share of the gain (shaded: harm)", xlim=(0, 100))
    figure.legend(list(lines.values()), list(lines), loc="outside right center", frameon=False)
    return figure


def regret_plots(panels: list[Panel], agents: list[str]) -> list[Callable[[], Figure]]:
    return [partial(_regret_grid, panels[start : start + 12], agents) for start in range(0, len(panels), 12)]


def _regret_grid(panels: list[Panel], agents: list[str]) -> Figure:
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3.3 * columns, 6), 2.6 * rows + 0.7), layout="constrained")
    lines = {}
    for place, (title, label, runs) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place)
        runs = runs.assign(gap=runs["reference_value"] - runs["value"])
        for agent, own in runs.groupby("agent", sort=False):
            points = [(x, *mean_interval(at["gap"])) for x, at in own.groupby("x")]
            (x, mean, low, high) = np.array(points).T
            index = agents.index(agent)
            colour = colormaps["tab10"](index % 10)
            lines[index] = axes.plot(x, mean, color=colour, marker=MARKERS[index % len(MARKERS)], markersize=4)[0]
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        oracle = (runs["reference"] == "oracle").all()
        axes.set(title=title[:50], xlabel=label, ylabel="oracle regret" if oracle else "gap to the behavior agent")
        if label == "episodes":
            axes.set_xscale("log")
            axes.set_xticks(sorted(runs["x"].unique()))
    names = [f" {agents[index][:40]}" for index in sorted(lines)]
    across = max(int(figure.get_figwidth() / (0.6 + 0.08 * max(map(len, names)))), 1)  # Inches for each entry.
    figure.legend([lines[i] for i in sorted(lines)], names, loc="outside lower center", ncols=across, frameon=False)
    return figure
