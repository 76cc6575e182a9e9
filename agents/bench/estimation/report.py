"""From the runs of an estimation benchmark to its tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from agents.bench.estimation.answers import Answer, score
from agents.bench.records import FAILED, Json, Record
from agents.bench.reporting.intervals import PROBLEM, IntervalEstimate, resampled, resampled_mean, shown
from agents.bench.reporting.plots import short_name
from agents.bench.reporting.results import pairs_of
from agents.reports.pages import Section, Table
from confounded_envs.support import Array

DEFINITIONS = (
    "Errors, regrets and widths are in units of the range of a problem's true values. The error is the mean absolute "
    "one, and counts as at most 1 for any policy. The rank correlation is Kendall's tau. The regret is how far the "
    "policy with the highest estimate falls short of the best.",
    "Coverage is the share of true values that lie in their 95% intervals, and the width is the median over runs "
    "of their median. Trusted is the share of all policies whose interval the estimator stands by, and the next column "
    "is the coverage of those alone.",
    "A refused policy scores as the worst answer that it could have been: an error of 1, the wrong order in every "
    "pair, the first choice if that is worse, and no interval. A missing interval covers nothing and has no finite "
    "width. A failed run refuses every policy. Only the error where answered leaves refusals out.",
    "Brackets are 95% intervals, from resamples of each family's problems and of their logs. Compare only estimators "
    "that entered the same problems.",
)


def tidy(records: list[Record]) -> pd.DataFrame:
    """A row for each run. One that failed has the worst figures, and one that has not finished has none."""
    return pd.DataFrame([_row(record) for record in records]).astype({"fit_seconds": float})


def _row(record: Record) -> Json:
    answers = [Answer(**answer) for answer in record.result.get("answers", ())]
    if record.status == "ok":
        figures = score(answers, record.result["true_values"])
    else:
        figures = score([Answer(), Answer()], [0, 1])  # Refusals score alike, whatever the true values.
    if record.status == "missing":
        figures = dict.fromkeys(figures, np.nan)
    refusal = next((answer.refusal for answer in answers if answer.refusal), "")
    return {**record.columns(), **figures, "fit_seconds": record.result.get("fit_seconds"), "first_refusal": refusal}


def sections(frame: pd.DataFrame, full: bool) -> list[Section]:
    frame = frame[frame["status"] != "missing"]
    summary = [Section("Leaderboard", tables=_tables(_families(frame), "family"), notes=DEFINITIONS), _refusals(frame)]
    return [*summary, _paired_errors(frame), _by_environment(frame)] if full else summary


def _families(frame: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """All the runs, and then each family's if there are several."""
    families = [(short_name(family), runs) for family, runs in frame.groupby("family", sort=False)]
    return [("all", frame), *families] if len(families) > 1 else families


def _estimators(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each estimator's runs. Of those with the most runs, the one with the least error comes first."""
    return dict(sorted(runs.groupby("agent"), key=lambda pair: (-len(pair[1]), pair[1]["abs_error"].mean())))


def _decimal(estimate: IntervalEstimate, least: float = 0.0) -> str:
    """Every figure shown in this way lies between ``least`` and 1."""
    value, low, high = np.clip(estimate, least, 1)
    return "-" if np.isnan(value) else shown((value, low, high), 2)


def _percent(estimate: IntervalEstimate) -> str:
    value, low, high = np.clip(estimate, 0, 1)
    if np.isnan(value):
        return "-"
    value = round(value, 9)  # Two ways to one figure, such as 57.5%, must round alike.
    return f"{value:.0%}" if np.isnan(low) else f"{value:.0%} [{low:.0%}, {high:.0%}]"


def _ratio(runs: pd.DataFrame, part: str, whole: str) -> IntervalEstimate:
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
    """One of the estimates and one of the intervals, with a row for each part and estimator."""
    entries = [(part, name, own) for part, runs in parts for name, own in _estimators(runs).items()]
    tables = []
    for cells_of in (_estimate_cells, _interval_cells):
        rows = [{heading: part, "estimator": name, **cells_of(own)} for part, name, own in entries]
        if rows:
            tables.append(Table(list(rows[0]), [list(row.values()) for row in rows], left=2))
    return tables


def _refusals(frame: pd.DataFrame) -> Section:
    failed = frame["status"].isin(FAILED)
    marked = frame.assign(kind=frame["status"].where(failed, "refusal"))
    marked["reason"] = frame["error"].where(failed, frame["first_refusal"])
    groups = marked[marked["reason"] != ""].groupby(["agent", "kind"], sort=False)
    rows = [[name, kind, runs["reason"].iloc[0][:200], str(len(runs))] for (name, kind), runs in groups]
    table = Table(["estimator", "kind", "first reason", "runs"], rows, left=3)
    return Section("Refusals and failures", tables=[table])


def _paired_errors(frame: pd.DataFrame) -> Section:
    rows = []
    for family, runs in _families(frame):
        leader, *others = _estimators(runs)
        for name in others:
            pairs = pairs_of(runs, "abs_error", name, leader)
            if len(pairs):
                rows.append([family, name, leader, _decimal(resampled_mean(pairs, "lead"), least=-1)])
    table = Table(["family", "estimator", "leader", "error less the leader's"], rows, left=3)
    return Section("Errors, paired by problem", tables=[table])


def _by_environment(frame: pd.DataFrame) -> Section:
    parts = [
        (short_name(env) if family == env else f"{short_name(env)}, {family}", runs)
        for (env, family), runs in frame.groupby(["env", "family"], sort=False)
    ]
    return Section("By environment", tables=_tables(parts, "environment"))
