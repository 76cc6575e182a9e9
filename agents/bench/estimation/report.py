"""From the runs of an estimation benchmark to its tables."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from agents.bench.estimation.answers import Answer
from agents.bench.estimation.scoring import WORST_FIGURES, score
from agents.bench.intervals import PROBLEM, SETTING, Estimate, resampled, resampled_mean, shown
from agents.bench.plots import short_name
from agents.bench.results import FAILED
from agents.reports.pages import Section, Table
from confounded_envs.support import Array

DEFINITIONS = (
    "Errors, regrets and widths are in units of the range of a problem's true values. The error is the mean absolute "
    "one, and counts as at most 1 for any policy. The rank correlation is Kendall's tau. The regret is how far the "
    "policy with the highest estimate falls short of the best.",
    "Coverage is the share of true values that lie in their 95% intervals, and the width is the median over runs "
    "of their median. Trusted is the share of all policies whose interval the entrant stands by, and the next column "
    "is the coverage of those alone.",
    "A refused policy scores as the worst answer that it could have been: an error of 1, the wrong order in every "
    "pair, the first choice if that is worse, and no interval. A missing interval covers nothing and has no finite "
    "width. A failed run refuses every policy. Only the error where answered leaves refusals out.",
    "Brackets are 95% intervals, from resamples of each family's problems and of their logs. Compare only entrants "
    "that entered the same problems.",
)


def tidy(records: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each run. One that failed has the worst figures, and one that has not finished has none."""
    return pd.DataFrame([_row(record) for record in records]).astype({"fit_seconds": float})


def _row(record: dict[str, Any]) -> dict[str, Any]:
    run = record["run"]
    answers = [Answer(**answer) for answer in record.get("answers", ())]
    if record["status"] == "ok":
        figures = score(answers, record["true_values"])
    elif record["status"] in FAILED:
        figures = WORST_FIGURES
    else:
        figures = dict.fromkeys(WORST_FIGURES, np.nan)
    return {
        "env": run["env"],
        "parameters": json.dumps(run["parameters"], sort_keys=True),
        **{key: run[key] for key in ("size", "agent", "seed", "data_seed")},
        "family": run.get("family", run["env"]),
        "status": record["status"],
        **figures,
        "fit_seconds": record.get("fit_seconds"),
        "first_refusal": next((answer.refusal for answer in answers if answer.refusal), ""),
        "error": record.get("error"),
        "warnings": "; ".join(record.get("warnings", ())),
        "versions": json.dumps(record.get("versions", {}), sort_keys=True),
    }


def summary(frame: pd.DataFrame) -> list[Section]:
    """What ``superrl bench`` prints."""
    return [section for section in (_leaderboard(frame), _refusals(frame)) if section]


def sections(frame: pd.DataFrame) -> list[Section]:
    return [section for section in (*summary(frame), _paired_errors(frame), _by_environment(frame)) if section]


def _finished(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["status"] != "missing"]


def _families(frame: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """All the runs, and then each family's if there are several."""
    families = [(short_name(family), runs) for family, runs in frame.groupby("family", sort=False)]
    return [("all", frame), *families] if len(families) > 1 else families


def _entrants(runs: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each entrant's runs. Of those with the most runs, the one with the least error comes first."""
    return sorted(runs.groupby("agent"), key=lambda entrant: (-len(entrant[1]), entrant[1]["abs_error"].mean()))


def _decimal(estimate: Estimate, least: float = 0.0) -> str:
    """Every figure shown in this way lies between ``least`` and 1."""
    value, low, high = np.clip(estimate, least, 1)
    return "-" if np.isnan(value) else shown((value, low, high), 2)


def _percent(estimate: Estimate) -> str:
    value, low, high = np.clip(estimate, 0, 1)
    if np.isnan(value):
        return "-"
    value = round(value, 9)  # Two ways to one figure, such as 57.5%, must round alike.
    return f"{value:.0%}" if np.isnan(low) else f"{value:.0%} [{low:.0%}, {high:.0%}]"


def _ratio(runs: pd.DataFrame, part: str, whole: str) -> Estimate:
    """Of two columns' sums. It has no interval if some resample leaves nothing of the whole."""

    def ratio(parts: Array, weights: Array) -> Array:
        return (weights @ parts) / (weights @ runs[whole].to_numpy())

    with np.errstate(invalid="ignore"):
        return resampled(runs, part, ratio, np.ones(len(runs)))


def _estimate_cells(runs: pd.DataFrame) -> dict[str, str]:
    return {
        "problems": str(runs.groupby(PROBLEM).ngroups),
        "error": _decimal(resampled_mean(runs, "abs_error")),
        "rank correlation": _decimal(resampled_mean(runs, "rank_correlation"), least=-1),
        "regret": _decimal(resampled_mean(runs, "regret")),
        "answered": f"{runs['answered'].mean():.0%}",
        "error where answered": _decimal(_ratio(runs, "answered_error", "answered")),
    }


def _interval_cells(runs: pd.DataFrame) -> dict[str, str]:
    width = np.median(runs["width"])
    cells = {
        "coverage": _percent(resampled_mean(runs, "covered")),
        "width": f"{width:.2f}" if np.isfinite(width) else "unbounded",
        "trusted": _percent(resampled_mean(runs, "trusted")),
        "coverage if trusted": _percent(_ratio(runs, "trusted_covered", "trusted")),
    }
    return cells if runs["intervals"].any() else dict.fromkeys(cells, "-")


def _tables(parts: list[tuple[str, pd.DataFrame]], heading: str) -> list[Table]:
    """One of the estimates and one of the intervals, with a row for each part and entrant."""
    entries = [(part, name, own) for part, runs in parts for name, own in _entrants(runs)]
    tables = []
    for cells_of in (_estimate_cells, _interval_cells):
        rows = [{heading: part, "entrant": name, **cells_of(own)} for part, name, own in entries]
        if rows:
            tables.append(Table(list(rows[0]), [list(row.values()) for row in rows], left=2))
    return tables


def _leaderboard(frame: pd.DataFrame) -> Section:
    alerts = []
    if missing := (frame["status"] == "missing").sum():
        alerts.append(f"{missing} of {len(frame)} runs have not finished: run the same benchmark again to resume.")
    tables = _tables(_families(_finished(frame)), "family")
    return Section("Leaderboard", tables=tables, alerts=alerts, notes=DEFINITIONS)


def _refusals(frame: pd.DataFrame) -> Section | None:
    failed = frame["status"].isin(FAILED)
    marked = frame.assign(kind=frame["status"].where(failed, "refusal"))
    marked["reason"] = frame["error"].where(failed, frame["first_refusal"])
    groups = marked[marked["reason"] != ""].groupby(["agent", "kind"], sort=False)
    rows = [[name, kind, runs["reason"].iloc[0][:200], str(len(runs))] for (name, kind), runs in groups]
    table = Table(["entrant", "kind", "first reason", "runs"], rows, left=3)
    return Section("Refusals and failures", tables=[table]) if rows else None


def _paired_errors(frame: pd.DataFrame) -> Section | None:
    rows = []
    for family, runs in _families(_finished(frame)):
        (leader, leading), *others = _entrants(runs)
        for name, own in others:
            pairs = own.merge(leading, on=[*SETTING, "family", "seed"], suffixes=("", "_of_leader"))
            pairs["excess"] = pairs["abs_error"] - pairs["abs_error_of_leader"]
            if len(pairs):
                rows.append([family, name, leader, _decimal(resampled_mean(pairs, "excess"), least=-1)])
    table = Table(["family", "entrant", "leader", "error less the leader's"], rows, left=3)
    return Section("Errors, paired by problem", tables=[table]) if rows else None


def _by_environment(frame: pd.DataFrame) -> Section:
    parts = [
        (short_name(env) if family == env else f"{short_name(env)}, {family}", runs)
        for (env, family), runs in _finished(frame).groupby(["env", "family"], sort=False)
    ]
    return Section("By environment", tables=_tables(parts, "environment"))
