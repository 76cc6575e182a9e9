"""Records of runs as a tidy table, and the figures drawn from it."""

from __future__ import annotations

import json
import math

import numpy as np
import pandas as pd

from agents.bench.cells import references
from agents.bench.jobs import PolicyResult
from agents.bench.records import FAILED, Json, Record
from agents.bench.reporting import claims
from agents.bench.reporting.intervals import (
    SETTING,
    IntervalEstimate,
    equal_families,
    middle_half,
    resampled,
    weighted_mean,
)
from agents.bench.stored import stored_facts

FIGURES = ["value", "stderr", "oracle_regret", "regret", "reference_value", "random_value", "fit_seconds"]
FIGURES += ["behavior_value", "behavior_spread", "possible_gain", "gain_stderr"]
#: What a problem demands. The first two are shares of the gain.
DEMANDS = ["without_advice", "without_memory", "confounding", "overlap"]
HARM = 0.1  # Of the attainable gain.
LEAST_ROOM = 0.02  # Of the standard deviation of the expert's return, unless the configuration sets its own.


def tidy(records: list[Record]) -> pd.DataFrame:
    """A row for each run. ``normalised`` is 0 at the random policy's value and 1 at the reference's.

    ``gain_share`` is the gain over the expert, as a share of the most that is known to be possible. That counts as at
    least ``least_room``, or else a trifling loss where nothing can be gained would decide the mean. ``share_unit`` is
    what it counted as. ``harm`` is 1 where the loss passes ``HARM`` of that by two standard errors of the paired
    rollouts. Where no gain is known to be possible, harm is measured against the gap between the expert and chance.
    """
    numbers = dict.fromkeys(FIGURES + DEMANDS + claims.FIGURES, float)
    frame = pd.DataFrame([_row(record) for record in records]).astype(numbers)
    settings = frame.groupby(SETTING)

    random = settings["random_value"].transform("mean")
    span = settings["reference_value"].transform("mean") - random
    span = span.where(span > 3 * settings["stderr"].transform("mean") + 1e-12)  # Or else there is no scale.

    # Earlier releases did not note the expert's spread, and took the median of the agents' own.
    of_agents = settings["stderr"].transform("median") * np.sqrt(frame["rollouts"].astype(float))
    spread = settings["behavior_spread"].transform("mean").fillna(of_agents)
    least = frame["least_room"] * spread
    room = np.maximum(settings["possible_gain"].transform("mean"), least)
    room = room.where(room > 0)
    gain = frame["value"] - frame["behavior_value"]

    above_chance = (settings["behavior_value"].transform("mean") - random).abs()
    at_stake = room.fillna(np.maximum(above_chance, least))
    harmful = gain + 2 * frame["gain_stderr"].fillna(0) < -HARM * at_stake
    harm = harmful.astype(float).where((gain + at_stake).notna())

    shared = settings[[*DEMANDS, "gain_basis", "references"]].transform("first")  # A failed run has none of its own.
    normalised = (frame["value"] - random) / span
    frame = frame.assign(**shared, normalised=normalised, gain_share=gain / room, share_unit=room, harm=harm)
    return frame.assign(**claims.judged_claims(frame, gain))


def _row(record: Record) -> Json:
    run = record.run
    result = PolicyResult(**record.result)
    known = stored_facts("references", run) or result.references or {}
    measures = stored_facts("challenges", run) or result.challenges or {}
    row = {
        **record.columns(),
        "rollout_seed": run.rollout_seed,
        "rollouts": run.episodes,
        **{name: getattr(result, name) for name in (*FIGURES, "reference", "winner")},
        "gain_basis": _gain_basis(result, run.env),
        "references": json.dumps(known) if any(known.values()) else None,
        "without_advice": _share_of(known, "without_advice"),
        "without_memory": _share_of(known, "without_memory"),
        "confounding": measures.get("confounding"),
        "overlap": measures.get("overlap"),
        "least_room": run.least_room or LEAST_ROOM,
        **claims.claim_figures(result.claim),
    }
    if row["gain_basis"] == references.BEST_KNOWN:
        row["possible_gain"] = references.planned_gain(known)  # A better one may have become known since the run.
    return row


def _gain_basis(result: PolicyResult, env: str) -> str | None:
    """Earlier releases did not note it, but it follows from what they did note."""
    if result.gain_basis or result.possible_gain is None:
        return result.gain_basis
    if result.regret is not None:
        return references.OPTIMAL
    if result.oracle_regret is not None:
        return references.ORACLE
    return references.MOST_POSSIBLE if "CartPole" in env else references.FLAWLESS


def _share_of(known: Json, name: str) -> float | None:
    """The share of the best super-policy's gain that another reference earns, if that gain is clear of its noise."""
    gain = references.planned_gain(known)
    if gain is None or not known.get(name):
        return None
    noise = math.hypot(known["super_policy"]["stderr"], known["expert"]["stderr"])
    if gain <= 2 * noise + 1e-9:
        return None
    return (known[name]["value"] - known["expert"]["value"]) / gain


def ranked_scores(frame: pd.DataFrame, column: str = "normalised") -> pd.DataFrame:
    """Finished runs, with a ``score``: that column or, for a failure, the setting's worst and at most 0."""
    frame = frame[frame["status"] != "missing"]
    settings = frame.assign(succeeded=frame["status"] == "ok").groupby(SETTING)
    worst = settings[column].transform("min").clip(upper=0)
    worst = worst.where(settings["succeeded"].transform("any"), 0)
    return frame.assign(score=frame[column].fillna(worst)).dropna(subset="score")


def interquartile_mean(scores: pd.DataFrame) -> IntervalEstimate:
    """The mean of the middle half of one agent's scores, with each family counting the same."""
    return resampled(scores, "score", middle_half, equal_families(scores))


def worst_tenth(scores: pd.DataFrame) -> float:
    """The mean of the lowest tenth of one agent's scores, with every run counting alike."""
    return float(scores["score"].nsmallest(math.ceil(len(scores) / 10)).mean())


def harm_rate(runs: pd.DataFrame) -> float:
    """A failed run counts as harm. It is NaN if no run says."""
    return float(runs["harm"].mask(runs["status"].isin(FAILED), 1).mean())


def pairs_of(frame: pd.DataFrame, column: str, first: str, second: str) -> pd.DataFrame:
    """The cells that both agents ran, with their figures as ``first`` and ``second``, and the first's ``lead``."""
    cell = [*SETTING, "family", "seed"]
    ours = frame.loc[frame["agent"] == first, [*cell, column]].rename(columns={column: "first"})
    theirs = frame.loc[frame["agent"] == second, [*cell, column]].rename(columns={column: "second"})
    return ours.merge(theirs, on=cell).assign(lead=lambda pairs: pairs["first"] - pairs["second"])


def improvement(frame: pd.DataFrame, first: str, second: str) -> IntervalEstimate | None:
    """How often ``first`` beats ``second`` on the same data and noise. A tie counts half, and a failure loses."""
    finished = frame[frame["status"] != "missing"].fillna({"value": -np.inf})
    pairs = pairs_of(finished, "value", first, second)
    if pairs.empty:
        return None
    wins = (pairs["first"] > pairs["second"]) + 0.5 * (pairs["first"] == pairs["second"])
    chance = resampled(pairs.assign(wins=wins), "wins", weighted_mean, equal_families(pairs))
    return IntervalEstimate(*map(float, np.clip(chance, 0, 1)))
