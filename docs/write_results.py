"""Rewrites the tables of the README and of results.md from the stored runs: python docs/write_results.py

Each lies between ``<!-- table: NAME -->`` and ``<!-- end -->``. The suites' runs are in the package, and those of the
studies in ``benchmarks/results``.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path

import pandas as pd

from agents.bench.report import stored_table
from agents.bench.reporting.claims import claim_cells, claim_header
from agents.bench.reporting.intervals import resampled_mean
from agents.bench.reporting.plots import short_name
from agents.bench.reporting.results import HARM, harm_rate, ranked_scores, worst_tenth

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "docs" / "results.md"]
STUDIES = ROOT / "benchmarks" / "results"
MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
DEFAULT = "SuperAgent"
#: A leaderboard with more leaves them to ``by_family``.
MOST_FAMILY_COLUMNS = 8


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    rule = ["---" if place < left else "---:" for place in range(len(header))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def decimal(value: float) -> str:
    return "" if pd.isna(value) else f"{round(value, 2) + 0.0:.2f}"


def percent(value: float, digits: int = 0) -> str:
    return "" if pd.isna(value) else f"{value:.{digits}%}"


@cache
def shares(suite: str) -> pd.DataFrame:
    return ranked_scores(stored_table(suite), "gain_share").assign(family=lambda runs: runs.family.map(short_name))


def by_agent(runs: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return sorted(runs.groupby("agent"), key=lambda pair: -pair[1].score.mean())


def headline(*suites: str) -> str:
    rows = []
    for suite in suites or ("blessing", "wide"):
        ranked = by_agent(shares(suite))
        everywhere = [(name, runs) for name, runs in ranked if len(runs) == max(len(x) for _, x in ranked)]
        for name, runs in everywhere[:3]:
            link = f"[`{suite}`](docs/results.md#{suite})" * (name == everywhere[0][0])
            rows.append([link, name, decimal(runs.score.mean()), f"{harm_rate(runs):.1%}"])
    return markdown(["suite", "agent", "mean share", "harm rate"], rows, left=2)


def leaderboard(suite: str) -> str:
    families = list(shares(suite).family.unique())
    if len(families) > MOST_FAMILY_COLUMNS:
        families = []
    rows = []
    for name, runs in by_agent(shares(suite)):
        mean, low, high = map(decimal, resampled_mean(runs, "score"))
        means = runs.groupby("family").score.mean().reindex(families)
        tail = [decimal(worst_tenth(runs)), f"{harm_rate(runs):.1%}", *claim_cells(runs, shares(suite))]
        rows.append([name, str(len(runs)), f"{mean} [{low}, {high}]", *tail, *map(decimal, means)])
    header = ["agent", "runs", "mean share", "worst tenth", "harm rate", *claim_header(shares(suite))]
    return markdown([*header, *families], rows)


def by_family(suite: str) -> str:
    """The default beside the best of its rivals on each family."""
    rows = []
    for family, runs in shares(suite).groupby("family", sort=False):
        own = runs[runs.agent == DEFAULT]
        rival = runs[runs.agent != DEFAULT].groupby("agent").score.mean().max()
        figures = decimal(own.score.mean()), decimal(rival), f"{harm_rate(own):.1%}", *claim_cells(own, shares(suite))
        rows.append([family, str(len(own)), *figures])
    header = ["family", "runs", f"{DEFAULT}'s mean share", "the best rival's", "harm rate"]
    return markdown([*header, *claim_header(shares(suite))], rows)


def sizes(suite: str) -> str:
    runs = shares(suite)[shares(suite).agent == DEFAULT]
    rows = []
    for family, own in runs.groupby("family", sort=False):
        means = own.groupby("size").score.mean()
        if len(means) == 2:
            rows.append([family, " / ".join(f"{size:,}" for size in means.index), " / ".join(map(decimal, means))])
    return markdown(["family", "episodes", f"{DEFAULT}'s mean share"], rows)


def estimators() -> str:
    rows = []
    for (family, name), runs in stored_table("estimators").groupby(["family", "agent"]):
        errors = [runs.abs_error.mean(), runs.rank_correlation.mean(), runs.width.median()]
        rates = [runs.covered.mean(), runs.trusted.mean(), runs.trusted_covered.sum() / runs.trusted.sum()]
        rows.append([family, name, *map(decimal, errors), *(f"{rate:.0%}" for rate in rates)])
    header = ["family", "estimator", "error", "rank correlation", "width", "coverage", "trusted", "coverage if trusted"]
    return markdown(header, rows, left=2)


def study(name: str) -> pd.DataFrame:
    return pd.read_csv(STUDIES / f"{name}.csv")


def core() -> str:
    runs = study("core")
    means = runs.pivot_table("gain_share", "env", "agent", sort=False)
    rows = [[short_name(env), *map(decimal, row)] for env, row in means.iterrows()]
    totals = runs.groupby("agent")[["gain_share", "harm"]].mean().loc[means.columns]
    rows += [["**mean**", *map(decimal, totals.gain_share)], ["**harm rate**", *(f"{x:.0%}" for x in totals.harm)]]
    return markdown(["environment", *means.columns], rows)


def disguises() -> str:
    columns, counts = {}, []
    for path in sorted(STUDIES.glob("disguises_*.csv")):
        runs = pd.read_csv(path)
        means = runs.groupby("disguise", sort=False).share.mean()
        columns[path.stem.removeprefix("disguises_").title()] = means
        counts.append((str(runs.problem.nunique()), f"{(runs.share + 2 * runs.stderr < -HARM).sum()} of {len(runs)}"))
    rows = [[name, *map(decimal, row)] for name, row in pd.concat(columns, axis=1).iterrows()]
    problems, harmed = zip(*counts, strict=True)
    return markdown(["the log", *columns], [*rows, ["**problems**", *problems], ["**runs that do harm**", *harmed]])


def verdicts() -> str:
    runs = study("verdicts")
    rows = []
    for name, own in (("**all**", runs), *runs.groupby("way")):
        trusted = own[own.trusted]
        useless = own[own.truth <= 0]
        flags = own.trusted, trusted.covers, trusted.covers[trusted.high > trusted.low]
        flags += useless.trusted & (useless.low > 0), own.refuted
        rows.append([name, str(len(own)), *(f"{each.mean():.1%}" for each in flags)])
    header = ["way", "analyses", "trusted", "of those, covering", "the same, if it overrides", "false gains", "refuted"]
    return markdown(header, rows)


def textbook() -> str:
    rows = []
    for _, own in study("textbook").iterrows():
        figures = *map(percent, own[["power", "textbook power"]]), *map(decimal, own[["share", "textbook share"]])
        nulls = str(own["with none"]), percent(own["false gains"], 1)
        rows.append(["**all**" if own.way == "all" else own.way, str(own["with a gain"]), *figures, *nulls])
    header = ["way", "with a gain", "power", "the textbook's", "share", "the textbook's", "with none", "false gains"]
    return markdown(header, rows)


def small_tables() -> str:
    runs = study("small_tables")
    share = runs.gain / runs.attainable
    rows = [
        [kind, str(len(own)), decimal(own.mean()), decimal(own.min()), str((own < -HARM).sum())]
        for kind, own in (("**all**", share), *share.groupby(runs.kind, sort=False))
    ]
    return markdown(["kind", "tables", "mean share", "worst share", "tables with harm"], rows)


def pilots() -> str:
    runs = study("pilots")
    is_pair = runs.mess.str.contains(" and ")
    rows = [[x.mess, f"{x.adopted:.1%}", f"{x.cases:,}", f"{x.power:.0%}"] for x in runs[~is_pair].itertuples()]
    pairs = runs[is_pair]
    ranges = f"at most {pairs.adopted.max():.1%}", "", f"{pairs.power.min():.0%} to {pairs.power.max():.0%}"
    rows.append([f"each of the {len(pairs)} pairs", *ranges])
    return markdown(["mess", "a useless policy is adopted", "cases planned", "power"], rows)


def long_horizons() -> str:
    table = study("long_horizons")
    rows = [
        [name, f"{episodes:,}", *("" if pd.isna(value) else f"{value:#.3g}" for value in values)]
        for name, episodes, *values in table.itertuples(index=False)
    ]
    return markdown(list(table.columns), rows)


def demand() -> str:
    quartiles = study("demand").quantile([0.25, 0.5, 0.75])
    rows = [[name, f"{median:.1f}", f"{low:.1f} to {high:.1f}"] for name, (low, median, high) in quartiles.items()]
    return markdown(["bridge", "median squared error", "quartiles"], rows)


OF_SUITES = (headline, leaderboard, by_family, sizes, estimators, core)
OF_STUDIES = (disguises, verdicts, textbook, small_tables, pilots, long_horizons, demand)
TABLES: dict[str, Callable[..., str]] = {each.__name__: each for each in (*OF_SUITES, *OF_STUDIES)}


def rewritten(text: str) -> str:
    def table(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        return f"{match[1]}\n{TABLES[name](*arguments)}\n{match[3]}"

    return MARKED.sub(table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page.read_text(encoding="utf-8")), encoding="utf-8")
