"""The tables that rank agents and compare them in pairs."""

from __future__ import annotations

import itertools
import json
import math
from collections import Counter

import pandas as pd

from agents.bench.cells import references
from agents.bench.problems import FIRST_REPORTED
from agents.bench.records import FAILED
from agents.bench.reporting import claims
from agents.bench.reporting.intervals import PROBLEM, SETTING, resampled_mean, shown
from agents.bench.reporting.plots import share_plot, short_name
from agents.bench.reporting.results import (
    harm_rate,
    improvement,
    interquartile_mean,
    pairs_of,
    ranked_scores,
    worst_tenth,
)
from agents.reports.pages import Section, Table
from confounded_envs.support import counted

DEFINITIONS = [
    "The mean and the worst tenth's mean are of the shares, with every run counting alike. The interquartile means "
    "weigh families of environments equally. A normalised score is 0 for a random policy and 1 for the oracle, or for "
    "the expert where no exact oracle is known. A failure gets its setting's worst figure, at most 0.",
    "A run does harm if it fails, or loses over a tenth of the attainable gain by more than two standard errors of the "
    "rollouts.",
    "Brackets are 95% intervals, from resampling the problems and the seeds. A figure has none if it rests on a single "
    "draw, or if all draws agree. Compare only agents that entered the same settings.",
]


def ranking(frame: pd.DataFrame) -> list[str]:
    """Those that entered the most settings come first, and then those with the highest mean share.

    One that never succeeded comes last.
    """
    shares = ranked_scores(frame, "gain_share").groupby("agent")["score"].mean()
    scores = ranked_scores(frame).groupby("agent")["score"].mean()
    entered = {name: own.groupby(SETTING).ngroups for name, own in frame.groupby("agent", sort=False)}
    working = set(frame.loc[frame["status"] == "ok", "agent"])

    def merit(name: str) -> tuple[float, ...]:
        return name in working, entered[name], shares.get(name, -math.inf), scores.get(name, -math.inf)

    return sorted(entered, key=merit, reverse=True)


def leaderboard(frame: pd.DataFrame, names: list[str]) -> Section:
    scores = ranked_scores(frame)
    shares = ranked_scores(frame, "gain_share")
    rows = []
    for name in names:
        runs, own_scores, own_shares = (table[table["agent"] == name] for table in (frame, scores, shares))
        means = ["no score" if own.empty else shown(interquartile_mean(own)) for own in (own_shares, own_scores)]
        entered = f"{runs.groupby(SETTING).ngroups} of {frame.groupby(SETTING).ngroups}"
        failed = f"{runs['status'].isin(FAILED).sum()} of {len(runs)}"
        rows.append([name, *_tail_cells(runs, own_shares), *claims.claim_cells(runs, frame), *means, entered, failed])
    header = ["agent", "mean share", "worst tenth", "harm rate", *claims.claim_header(frame)]
    table = Table([*header, "interquartile share", "interquartile score", "settings", "failed runs"], rows)
    notes = [_scale(frame), *DEFINITIONS]
    if claims.claim_header(frame):
        notes.append(claims.DEFINITION)
    return Section("Leaderboard", tables=[table], alerts=_alerts(frame, shares), notes=notes)


def _tail_cells(runs: pd.DataFrame, shares: pd.DataFrame) -> list[str]:
    harm = "-" if math.isnan(rate := harm_rate(runs)) else f"{rate:.1%}"
    if shares.empty:
        return ["-", "-", harm]
    return [shown(resampled_mean(shares, "score")), f"{worst_tenth(shares):.3f}", harm]


def _scale(frame: pd.DataFrame) -> str:
    """Says what a share of 1 stands for, and on how many problems."""
    counts = Counter(frame.dropna(subset="gain_basis").drop_duplicates(PROBLEM)["gain_basis"])
    ones = [f"the {basis} ({counted(count, 'problem')})" for basis, count in counts.most_common()]
    text = f"A share of the gain is 0 for the expert, and 1 for {' or '.join(ones) or 'the best super-policy'}."
    if references.BEST_KNOWN in counts:
        text += " The best known comes from a planner that has the true model. A better policy may exist."
    least = " or ".join(f"{each:g}" for each in frame["least_room"].unique())
    text += f" The attainable gain counts as at least {least} standard deviations of the expert's return."
    possible = frame.groupby(SETTING)["possible_gain"].transform("mean")
    if floored := frame[frame["share_unit"] > possible + 1e-12].groupby(PROBLEM).ngroups:
        text += f" On {counted(floored, 'problem')} so little can be gained that 1 is out of reach"
        text += ": see share_unit in runs.csv. No problem is left out for that."
    return text


def _alerts(frame: pd.DataFrame, shares: pd.DataFrame) -> list[str]:
    alerts = []
    finished = frame[frame["status"] != "missing"]
    lone = finished[~(finished["status"] == "ok").groupby([finished[key] for key in SETTING]).transform("any")]
    if len(lone):
        alerts.append(
            f"{counted(len(lone), 'run')} of {', '.join(lone['agent'].unique())} failed where no other run sets a "
            "worst figure. They count as 0, as if they matched the expert, so do not compare or tune by these means."
        )
    if unscaled := finished.groupby(SETTING).ngroups - shares.groupby(SETTING).ngroups:
        alerts.append(
            f"There is no share for {counted(unscaled, 'setting')}, as no gain is known to be possible there. Their "
            "harm is measured against the gap between the expert and a random policy."
        )
    if unscored := finished.groupby(SETTING).ngroups - ranked_scores(frame).groupby(SETTING).ngroups:
        alerts.append(
            f"There is no normalised score for {counted(unscored, 'setting')}, as the reference is no better than "
            "chance."
        )
    numbers = [json.loads(parameters).get("problem") for parameters in frame["parameters"].unique()]
    if len({number < FIRST_REPORTED for number in numbers if isinstance(number, int)}) > 1:
        alerts.append(
            f"These runs mix problems for development, numbered below {FIRST_REPORTED:,}, with those for reporting. "
            "Keep the two in separate folders."
        )
    return alerts


def differences(frame: pd.DataFrame, names: list[str], every_pair: bool) -> Section:
    """The user's agents come before stored ones. Without ``every_pair``, only they or the leader are compared."""
    own = set(frame.loc[~frame["stored"], "agent"])
    names = sorted(names, key=lambda name: name not in own)
    subjects = own if 0 < len(own) < len(names) else names[:1]
    shares = ranked_scores(frame, "gain_share")
    rows = []
    for first, second in itertools.combinations(names, 2):
        if not (every_pair or first in subjects):
            continue
        if (chance := improvement(frame, first, second)) is None:
            continue
        pairs = pairs_of(shares, "score", first, second)
        lead = "-" if pairs.empty else shown(resampled_mean(pairs, "lead"))
        rows.append([first, second, lead, shown(chance, 2), str(len(pairs))])
    table = Table(["agent", "against", "lead in mean share", "probability of improvement", "pairs"], rows, left=2)
    note = (
        "A pair is two runs with the same log and the same rollout noise. The probability of improvement is how often "
        "the agent earns more, with families weighed equally. A tie counts half, and a failure loses."
    )
    return Section("Paired differences", tables=[table], notes=[note])


def by_family(frame: pd.DataFrame, names: list[str]) -> Section:
    shares = ranked_scores(frame, "gain_share")
    groups = shares.groupby(["family", "agent"], sort=False)
    rows = [
        [short_name(family), agent, str(len(own)), *_tail_cells(own, own), *claims.claim_cells(own, frame)]
        for (family, agent), own in groups
    ]
    rows.sort(key=lambda row: row[0])
    header = ["family", "agent", "runs", "mean share", "worst tenth", "harm rate", *claims.claim_header(frame)]
    table = Table(header, rows, left=2)
    return Section("Shares of the gain, by family", tables=[table], plots=[lambda: share_plot(shares, names)])
