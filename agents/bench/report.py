"""From stored runs to a leaderboard."""

from __future__ import annotations

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd

from agents.bench.plots import describe, dial_panels, regret_plots, share_plot, short_name, size_panels
from agents.bench.results import (
    LEAST_ROOM,
    SETTING,
    improvement,
    interquartile_mean,
    mean_interval,
    mixed_versions,
    ranked_scores,
    share_summary,
    tidy,
)
from agents.bench.store import Store
from agents.reports.pages import Page, Section, Table, interval_plot
from confounded_envs.support import PathLike, write_text
from confounded_envs.tables.write_file import write_table

TAIL = ("mean", "worst tenth", "harm rate")
FIGURES = {"oracle_regret": "oracle regret", "regret": "regret", "normalised": "normalised"}
FIGURES["gain_share"] = "share of the gain"
MAX_PANELS = 48
FAILED = ("error", "timeout", "crashed")


def write_report(results: PathLike, out: PathLike | None = None) -> list[Path]:
    """Write ``runs.csv``, ``report.md``, ``report.tex`` and ``report.html``, by default beside the results."""
    frame = tidy(Store(results).records())
    page, folder = Page("Benchmark results", sections(frame)), Path(results if out is None else out)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in ("runs.csv", "report.md", "report.tex", "report.html")]
    write_table(frame, paths[0])
    write_text(paths[1], page.to_markdown())
    write_text(paths[2], page.to_latex())
    page.write_html(paths[3])
    return paths


def sections(frame: pd.DataFrame) -> list[Section]:
    done, names = frame[frame["status"] == "ok"], list(frame["agent"].unique())
    found = [leaderboard(frame), bad_tail(frame), _failures(frame), _improvement(frame, names)]
    caption = "Means over the seeds that succeeded, with 95% bootstrap bands."
    for axis, panels in (("sample size", size_panels(done)), ("each dial", dial_panels(done))):
        if plots := regret_plots(list(itertools.islice(panels, MAX_PANELS)), names):
            found.append(Section(f"Regret against {axis}", [caption], plots=plots))
    found += [_fit_time(done), *(_environment(env, runs) for env, runs in frame.groupby("env", sort=False))]
    return [section for section in found if section]


def _shown(estimate: tuple[float, float, float], digits: int = 3) -> str:
    value, low, high = (f"{round(number, digits) + 0:.{digits}f}" for number in estimate)
    return f"{value} [{low}, {high}]"


def leaderboard(frame: pd.DataFrame) -> Section:
    scores, total = ranked_scores(frame), len(frame.groupby(SETTING))
    means = {name: interquartile_mean(own) for name, own in scores.groupby("agent", sort=False)}
    shares = ranked_scores(frame, "gain_share")
    gains = {name: interquartile_mean(own) for name, own in shares.groupby("agent")}
    entered = {name: len(own.groupby(SETTING)) for name, own in frame.groupby("agent", sort=False)}
    order = sorted(entered, key=lambda name: (-entered[name], -means.get(name, (-np.inf,))[0]))
    rows = []
    for name in order:
        own = frame[frame["agent"] == name]
        failed = f"{own['status'].isin(FAILED).sum()} of {len(own)}"
        figures = [_shown(found[name]) if name in found else "no score" for found in (means, gains)]
        figures += _tail_cells(shares[shares["agent"] == name])
        rows.append([name, *figures, f"{entered[name]} of {total}", failed])
    text = [
        "A score is 0 for a random policy and 1 for the oracle, or for the behavior agent where no oracle is known. "
        "The share of the gain is 0 for the expert, and 1 for the best super-policy or, where that is not known, "
        "for the least upper bound that is. The interquartile mean of each weighs families of environments equally. "
        "A failure gets its setting's worst score, at most 0. "
        "Brackets are 95% bootstrap intervals over seeds. Compare only agents that entered the same settings.",
        "The mean, the worst tenth's mean and the harm rate are of the shares, with every run counting alike. A run "
        "does harm if it fails, or loses over a tenth of the attainable gain by more than two standard errors of the "
        f"rollouts. Where almost nothing can be gained, the attainable gain counts as {LEAST_ROOM:g} standard "
        "deviations of an episode's return. No problem is left out for that.",
    ]
    alerts = []
    if missing := (frame["status"] == "missing").sum():
        alerts.append(f"{missing} of {len(frame)} runs have not finished: run the same benchmark again to resume.")
    if unscaled := len(frame[frame["status"] != "missing"].groupby(SETTING)) - len(scores.groupby(SETTING)):
        alerts.append(
            f"{unscaled} setting(s) have no score: every run failed, or the reference is no better than chance."
        )
    if mixed := mixed_versions(frame):
        named = "; ".join(f"{library} {' and '.join(versions)}" for library, versions in mixed.items())
        alerts.append(f"These runs mix versions: {named}. runs.csv gives each run's.")
    shown = {name: means[name] for name in order if name in means}
    plots = [lambda: interval_plot(shown, "interquartile mean score")] if shown else []
    table = Table(["agent", "interquartile mean", "share of the gain", *TAIL, "settings", "failed runs"], rows)
    return Section("Leaderboard", text, [table], plots, alerts=alerts)


def _tail_cells(shares: pd.DataFrame) -> list[str]:
    if shares.empty:
        return ["-"] * len(TAIL)
    mean, worst, harm = share_summary(shares).values()
    return [f"{mean:.3f}", f"{worst:.3f}", f"{harm:.1%}"]


def bad_tail(frame: pd.DataFrame) -> Section | None:
    shares = ranked_scores(frame, "gain_share")
    groups = shares.groupby(["family", "agent"], sort=False)
    rows = [[short_name(family), agent, str(len(own)), *_tail_cells(own)] for (family, agent), own in groups]
    table = Table(["family", "agent", "runs", *TAIL], sorted(rows, key=lambda row: row[0]), left=2)
    plots = [lambda: share_plot(shares)]
    return Section("Shares of the gain, by family", tables=[table], plots=plots) if rows else None


def _failures(frame: pd.DataFrame) -> Section | None:
    groups = frame[frame["status"].isin(FAILED)].groupby(["agent", "env", "status"], sort=False)
    rows = [
        [agent, short_name(env), kind, runs["error"].iloc[0][:300], str(len(runs))]
        for (agent, env, kind), runs in groups
    ]
    table = Table(["agent", "environment", "kind", "first error", "runs"], rows, left=4)
    return Section("Failures", tables=[table]) if rows else None


def _improvement(frame: pd.DataFrame, names: list[str]) -> Section | None:
    cells = {}
    for first, second in itertools.combinations(names, 2):
        if chance := improvement(frame, first, second):
            cells[first, second] = _shown(chance, 2)
            cells[second, first] = _shown((1 - chance[0], 1 - chance[2], 1 - chance[1]), 2)
    rows = [[first, *(cells.get((first, second), "") for second in names)] for first in names]
    text = "How often the row's agent beats the column's on the same data and rollout noise. A failure loses."
    return Section("Probability of improvement", [text], [Table(["", *names], rows)]) if cells else None


def _fit_time(done: pd.DataFrame) -> Section | None:
    groups = done.groupby("agent", sort=False)["fit_seconds"]
    times = {name: tuple(seconds.clip(lower=1e-4).quantile([0.5, 0, 1])) for name, seconds in groups}
    plot = [lambda: interval_plot(times, "seconds to fit on one core: median and range", log=True)]
    rows = [[name, f"{median:.2f}", f"{longest:.2f}"] for name, (median, _, longest) in times.items()]
    table = Table(["agent", "median (s)", "longest (s)"], rows)
    return Section("Fit time", tables=[table], plots=plot) if times else None


def _environment(env: str, frame: pd.DataFrame) -> Section:
    def cell(values: pd.Series) -> str:
        values = values.dropna()
        return "-" if values.empty else _shown(mean_interval(values)) if len(values) > 1 else f"{values.iloc[0]:.3f}"

    rows = []
    for (parameters, size, agent), runs in frame.groupby(["parameters", "size", "agent"], sort=False):
        figures = [cell(runs[column]) for column in FIGURES]
        counts = [str(count or "") for count in (runs["status"].isin(FAILED).sum(), (runs["warnings"] != "").sum())]
        value = f"{runs['value'].mean():.3f}" if runs["value"].notna().any() else "-"
        setting = ", ".join(filter(None, [describe(json.loads(parameters))[:80], f"n={size:,}"]))
        rows.append([setting, agent, value, *figures, *counts])
    header = ["setting", "agent", "value", *FIGURES.values(), "failed", "warned"]
    no_oracle = (frame["reference"] == "behavior").any()
    text = ["No oracle is known: scores are relative to the behavior agent."] if no_oracle else []
    return Section(env, text, [Table(header, rows, left=2)])
