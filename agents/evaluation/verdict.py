"""From a gain and the doubts about it to a verdict."""

from __future__ import annotations

from collections.abc import Iterable

from agents.evaluation.intervals import Interval
from agents.identification.doubt import Doubt, Severity

GAIN = "gain"
LOSS = "loss"
NO_EVIDENCE = "no evidence of a gain"


def verdict_of(gain: Interval, doubts: Iterable[Doubt] = ()) -> str:
    gravest = max((doubt.severity for doubt in doubts), default=Severity.NOTE)
    if gain.low > 0 and gravest < Severity.BARS_GAIN:
        return GAIN
    if gain.high < 0 and gravest < Severity.BARS_VERDICT:
        return LOSS
    return NO_EVIDENCE
