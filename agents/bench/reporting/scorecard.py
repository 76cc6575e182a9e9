"""Each agent's mean share on the runs that pose each challenge."""

from __future__ import annotations

from functools import partial

import pandas as pd

from agents.bench.reporting import claims
from agents.bench.reporting.intervals import PROBLEM, resampled_mean, shown
from agents.bench.reporting.results import harm_rate, ranked_scores
from agents.reports.pages import Section, Table, interval_plot

MOST_WITHOUT_ADVICE = 0.5
MOST_WITHOUT_MEMORY = 0.6
LEAST_CONFOUNDING = 0.3
MOST_OVERLAP = 0.5

DEFINITION = (
    f"Advice: the best policy without it, exact or best known, earns at most {MOST_WITHOUT_ADVICE:g} of the gain. "
    f"Memory: the best without memory earns at most {MOST_WITHOUT_MEMORY:g}. Confounding: the geometric mean of the "
    f"shares that U explains, of the expert's action and of the outcome, is at least {LEAST_CONFOUNDING:g}. Overlap: "
    f"given the observation and U, the expert varies at most {MOST_OVERLAP:g} times as much as a guess does. Sample "
    "size: the smallest log of each problem that was run at several sizes. A problem may pose several challenges, or "
    "none."
)


def challenges_posed(runs: pd.DataFrame) -> dict[str, pd.Series]:
    """For each challenge, which runs pose it."""
    sizes = runs.groupby(PROBLEM)["size"]
    return {
        "advice": runs["without_advice"] <= MOST_WITHOUT_ADVICE,
        "memory": runs["without_memory"] <= MOST_WITHOUT_MEMORY,
        "confounding": runs["confounding"] >= LEAST_CONFOUNDING,
        "overlap": runs["overlap"] <= MOST_OVERLAP,
        "sample size": (runs["size"] == sizes.transform("min")) & (sizes.transform("nunique") > 1),
    }


def scorecard(frame: pd.DataFrame, names: list[str]) -> Section:
    shares = ranked_scores(frame, "gain_share")
    header = ["agent"]
    rows = {name: [name] for name in names}
    plots = []
    for challenge, posed in challenges_posed(shares).items():
        total = shares[posed].groupby(PROBLEM).ngroups
        header.append(f"{challenge} ({total})")
        means: dict[str, tuple[float, float, float]] = {}
        for name, row in rows.items():
            own = shares[posed & (shares["agent"] == name)]
            if own.empty:
                row.append("-")
                continue
            means[name] = resampled_mean(own, "score")
            entered = own.groupby(PROBLEM).ngroups
            row.append(shown(means[name], 2) + (f" ({entered})" if entered < total else ""))
        if means:
            plots.append(partial(interval_plot, means, f"mean share of the gain: {challenge}"))
    notes = ["Mean shares of the gain, on the number of problems in parentheses.", DEFINITION]
    tables = [Table(header, list(rows.values()) if plots else [])]
    if (claimed := _claims_by_challenge(shares)).rows:
        tables.append(claimed)
    return Section("Scorecard", tables=tables, plots=plots, notes=notes)


def _claims_by_challenge(shares: pd.DataFrame) -> Table:
    rows = []
    for challenge, posed in challenges_posed(shares).items():
        for name, own in shares[posed & shares["claim_trusted"].notna()].groupby("agent", sort=False):
            figures = f"{own['score'].mean():.2f}", f"{harm_rate(own):.1%}", *claims.claim_cells(own, shares)
            rows.append([challenge, name, str(len(own)), *figures])
    return Table(["challenge", "agent", "runs", "mean share", "harm rate", *claims.HEADER], rows, left=2)
