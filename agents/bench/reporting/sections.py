"""The sections of a report on policies."""

from __future__ import annotations

import itertools
import json

import pandas as pd

from agents.bench.records import FAILED, Json
from agents.bench.reporting.intervals import PROBLEM, mean_interval, shown
from agents.bench.reporting.leaderboard import by_family, differences, leaderboard, ranking
from agents.bench.reporting.plots import describe, dial_panels, regret_plots, short_name, size_panels
from agents.bench.reporting.scorecard import scorecard
from agents.reports.pages import Section, Table, interval_plot

FIGURES = {"oracle_regret": "oracle regret", "regret": "regret", "normalised": "normalised"}
FIGURES["gain_share"] = "share of the gain"
REFERENCES = {"expert": "expert", "oracle": "oracle", "super_policy": "super-policy"}
REFERENCES |= {"without_advice": "without advice", "without_memory": "without memory"}
MAX_PANELS = 48


def sections(frame: pd.DataFrame, full: bool) -> list[Section]:
    names = ranking(frame)
    found = [leaderboard(frame, names), differences(frame, names, every_pair=full), scorecard(frame, names)]
    found += [by_family(frame, names), _failures(frame)]
    if not full:
        return found
    done = frame[frame["status"] == "ok"]
    caption = "Means over the seeds that succeeded, with 95% bands."
    for axis, panels in (("sample size", size_panels(done)), ("each dial", dial_panels(done))):
        if plots := regret_plots(list(itertools.islice(panels, MAX_PANELS)), names):
            found.append(Section(f"Regret against {axis}", [caption], plots=plots))
    found += [_fit_time(done), _references(frame)]
    return found + [_environment(env, runs) for env, runs in frame.groupby("env", sort=False)]


def _references(frame: pd.DataFrame) -> Section:
    rows = []
    for problem in frame.groupby(PROBLEM, sort=False).first().reset_index().itertuples():
        known = json.loads(problem.references) if isinstance(problem.references, str) else {}
        name = f"{short_name(problem.env)} {describe(json.loads(problem.parameters))[:80]}"
        basis = problem.gain_basis if isinstance(problem.gain_basis, str) else "-"
        values = [_reference_cell(key, known.get(key)) for key in REFERENCES]
        measures = ["-" if pd.isna(each) else f"{each:.2f}" for each in (problem.confounding, problem.overlap)]
        if set(values + measures) != {"-"}:
            rows.append([name, basis, *values, *measures])
    header = ["problem", "a share of 1 is the", *REFERENCES.values(), "confounding", "overlap"]
    note = (
        "Each is the value of the best policy of its kind. A bare figure is exact. One with a standard error comes "
        "from rollouts. The best known comes from a planner that has the true model, and a better policy may exist."
    )
    return Section("Reference values", tables=[Table(header, rows, left=2)], notes=[note])


def _reference_cell(kind: str, reference: Json | None) -> str:
    if reference is None:
        return "-"
    cell = f"{reference['value']:.3f}"
    if reference["stderr"]:
        cell += f" (s.e. {reference['stderr']:.2g})"
    return cell if reference["exact"] or kind == "expert" else f"best known {cell}"


def _failures(frame: pd.DataFrame) -> Section:
    groups = frame[frame["status"].isin(FAILED)].groupby(["agent", "env", "status"], sort=False)
    rows = [
        [agent, short_name(env), kind, runs["error"].iloc[0][:300], str(len(runs))]
        for (agent, env, kind), runs in groups
    ]
    table = Table(["agent", "environment", "kind", "first error", "runs"], rows, left=4)
    return Section("Failures", tables=[table])


def _fit_time(done: pd.DataFrame) -> Section:
    groups = done.dropna(subset="fit_seconds").groupby("agent", sort=False)["fit_seconds"]
    times = {name: tuple(seconds.clip(lower=1e-4).quantile([0.5, 0, 1])) for name, seconds in groups}
    plot = [lambda: interval_plot(times, "seconds to fit on one core: median and range", log=True)]
    rows = [[name, f"{median:.2f}", f"{longest:.2f}"] for name, (median, _, longest) in times.items()]
    table = Table(["agent", "median (s)", "longest (s)"], rows)
    return Section("Fit time", tables=[table], plots=plot)


def _environment(env: str, frame: pd.DataFrame) -> Section:
    def cell(values: pd.Series) -> str:
        values = values.dropna()
        return "-" if values.empty else shown(mean_interval(values))

    rows = []
    for (parameters, size, agent), runs in frame.groupby(["parameters", "size", "agent"], sort=False):
        figures = [cell(runs[column]) for column in FIGURES]
        counts = [str(count or "") for count in (runs["status"].isin(FAILED).sum(), (runs["warnings"] != "").sum())]
        value = f"{runs['value'].mean():.3f}" if runs["value"].notna().any() else "-"
        setting = ", ".join(filter(None, [describe(json.loads(parameters))[:80], f"n={size:,}"]))
        rows.append([setting, agent, value, *figures, *counts])
    header = ["setting", "agent", "value", *FIGURES.values(), "failed", "warned"]
    no_oracle = (frame["reference"] == "behavior").any()
    notes = ["No exact oracle is known, so normalised scores are relative to the expert."] if no_oracle else []
    return Section(env, tables=[Table(header, rows, left=2)], notes=notes)
