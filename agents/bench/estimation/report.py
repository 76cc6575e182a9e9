"""From the runs of an estimation benchmark to its tables."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from agents.bench.estimation.answers import Answer
from agents.bench.estimation.scoring import WORST_FIGURES, score
from agents.bench.plots import short_name
from agents.reports.pages import Section, Table
from confounded_envs.support import Array

PROBLEM = ["env", "parameters"]
FAILED = ("error", "timeout", "crashed")
RESAMPLES = 2000
DEFINITIONS = (
    "Errors, regrets and widths are in units of the range of a problem's true values. The error is the mean absolute "
    "one, and counts as at most 1 for any policy. The rank correlation is Kendall's tau. The regret is how far the "
    "policy with the highest estimate falls short of the best.",
    "Coverage is the share of true values that lie in their 95% intervals, and the width is the median over problems "
    "of their median. Trusted is the share of all policies whose interval the entrant stands by, and the next column "
    "is the coverage of those alone.",
    "A refused policy scores as the worst answer that it could have been: an error of 1, the wrong order in every "
    "pair, the first choice if that is worse, and no interval. A missing interval covers nothing and has no finite "
    "width. A failed run refuses every policy. Only the error where answered leaves refusals out.",
    "Brackets are 95% bootstrap intervals that resample problems, each with all its logs. Compare only entrants that "
    "entered the same problems.",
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
    return [*summary(frame), _paired_errors(frame), _by_environment(frame)]


def _finished(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["status"] != "missing"]


def _families(frame: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """All the runs, and then each family's if there are several."""
    families = [(short_name(family), runs) for family, runs in frame.groupby("family", sort=False)]
    return [("all", frame), *families] if len(families) > 1 else families


def _entrants(runs: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each entrant's figures, with a row for each problem. The least error comes first."""
    found = [(name, own.groupby(PROBLEM)[list(WORST_FIGURES)].mean()) for name, own in runs.groupby("agent")]
    return sorted(found, key=lambda entrant: (-len(entrant[1]), entrant[1]["abs_error"].mean()))


def _resampled(column: pd.Series) -> Array:
    """The problems' figures in the first row, and a resample in each other. Columns of one length are drawn alike."""
    count = len(column)
    draws = np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
    return column.to_numpy()[np.vstack([np.arange(count), draws])]


def _decimal(number: float) -> str:
    return f"{round(number, 2) + 0:.2f}" if np.isfinite(number) else "none"


def _percent(number: float) -> str:
    return f"{number:.0%}"


def _cell(statistics: Array, show: Callable[[float], str]) -> str:
    """From a statistic of each row of ``_resampled``. Where every resample agrees, they tell nothing of its error."""
    if np.isnan(statistics[0]):
        return "-"
    defined = statistics[~np.isnan(statistics)]
    low, high = np.quantile(defined, [0.025, 0.975], method="inverted_cdf")
    return show(statistics[0]) if low == high else f"{show(statistics[0])} [{show(low)}, {show(high)}]"


def _mean(column: pd.Series, show: Callable[[float], str] = _decimal) -> str:
    return _cell(_resampled(column).mean(axis=1), show)


def _ratio(part: pd.Series, whole: pd.Series, show: Callable[[float], str]) -> str:
    with np.errstate(invalid="ignore"):
        return _cell(_resampled(part).sum(axis=1) / _resampled(whole).sum(axis=1), show)


def _estimate_cells(problems: pd.DataFrame) -> dict[str, str]:
    return {
        "problems": str(len(problems)),
        "error": _mean(problems["abs_error"]),
        "rank correlation": _mean(problems["rank_correlation"]),
        "regret": _mean(problems["regret"]),
        "answered": _percent(problems["answered"].mean()),
        "error where answered": _ratio(problems["answered_error"], problems["answered"], _decimal),
    }


def _interval_cells(problems: pd.DataFrame) -> dict[str, str]:
    cells = {
        "coverage": _mean(problems["covered"], _percent),
        "width": _cell(np.median(_resampled(problems["width"]), axis=1), _decimal),
        "trusted": _mean(problems["trusted"], _percent),
        "coverage if trusted": _ratio(problems["trusted_covered"], problems["trusted"], _percent),
    }
    return cells if problems["intervals"].any() else dict.fromkeys(cells, "-")


def _tables(parts: list[tuple[str, pd.DataFrame]], heading: str) -> list[Table]:
    """One of the estimates and one of the intervals, with a row for each part and entrant."""
    entries = [(part, name, problems) for part, runs in parts for name, problems in _entrants(runs)]
    tables = []
    for cells_of in (_estimate_cells, _interval_cells):
        rows = [{heading: part, "entrant": name, **cells_of(problems)} for part, name, problems in entries]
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


def _paired_errors(frame: pd.DataFrame) -> Section:
    rows = []
    for family, runs in _families(_finished(frame)):
        (leader, leading), *others = _entrants(runs)
        for name, problems in others:
            excess = (problems["abs_error"] - leading["abs_error"]).dropna()
            if len(excess):
                rows.append([family, name, leader, _mean(excess)])
    table = Table(["family", "entrant", "leader", "error less the leader's"], rows, left=3)
    return Section("Errors, paired by problem", tables=[table])


def _by_environment(frame: pd.DataFrame) -> Section:
    parts = [
        (short_name(env) if family == env else f"{short_name(env)}, {family}", runs)
        for (env, family), runs in _finished(frame).groupby(["env", "family"], sort=False)
    ]
    return Section("By environment", tables=_tables(parts, "environment"))
