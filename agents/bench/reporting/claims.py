"""How the gains that agents claimed compare with those that their rollouts show."""

from __future__ import annotations

import pandas as pd

from agents.bench.records import FAILED, Json

FIGURES = ["claimed_gain", "claimed_low", "claimed_high", "claim_trusted"]
HEADER = ["trusted", "of those, covering", "the same, if it overrides", "false gains"]
DEFINITION = (
    "A claim is an agent's 95% interval for its gain over the expert, from its own log. It covers if it holds the "
    "gain of the rollouts. A false gain is a trusted interval wholly above 0, where that gain is not. Trusted claims "
    "and false gains are shares of all the agent's runs. An agent that keeps the advice claims exactly 0, so coverage "
    "is also given without such claims."
)
ROUNDING = 1e-9


def claim_figures(claim: Json | None) -> Json:
    """A run's part of a table of runs."""
    return dict(zip(FIGURES, map((claim or {}).get, ("value", "low", "high", "trusted")), strict=True))


def judged_claims(frame: pd.DataFrame, gain: pd.Series) -> dict[str, pd.Series]:
    """Each column is 1 or 0, or NaN for a run without a claim. A failed run of an agent that claims is untrusted."""
    claims = frame["claim_trusted"].notna().groupby(frame["agent"]).transform("any")
    trusted = frame["claim_trusted"].mask(claims & frame["status"].isin(FAILED), 0)
    covers = gain.between(frame["claimed_low"] - ROUNDING, frame["claimed_high"] + ROUNDING)
    false_gain = (trusted == 1) & (frame["claimed_low"] > ROUNDING) & (gain <= ROUNDING)
    return {
        "claim_trusted": trusted,
        "claim_covers": covers.astype(float).where(frame["claimed_gain"].notna()),
        "false_gain": false_gain.astype(float).where(trusted.notna()),
    }


def claim_header(frame: pd.DataFrame) -> list[str]:
    """Empty where no run has a claim."""
    return HEADER if frame["claim_trusted"].notna().any() else []


def claim_cells(runs: pd.DataFrame, frame: pd.DataFrame) -> list[str]:
    """The rates of some of the frame's runs, to go under :func:`claim_header`."""
    if not claim_header(frame):
        return []
    trusted = runs[runs["claim_trusted"] == 1]
    overriding = trusted[trusted["claimed_high"] > trusted["claimed_low"] + ROUNDING]
    flags = runs["claim_trusted"], trusted["claim_covers"], overriding["claim_covers"], runs["false_gain"]
    return [f"{each.mean():.1%}" if each.notna().any() else "-" for each in flags]
