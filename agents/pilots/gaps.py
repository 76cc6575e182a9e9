"""Rows that a pilot's records show to be missing from its file. See "Pilots" in docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from agents.core.record import Record
from agents.pilots.cases import PilotCases

FEW_GAPS = 0.2  # Of the rows. With more, a part was chosen on purpose: the drawn cases, a period or a ward.
#: In standard errors of the arms' sizes, how much more an arm may have lost than it is seen to be short of: where a
#: few rows are missing; where they may never have been there, as the places are a frame's index; and in a chosen part.
LOST_SLACK = 1.0
INDEX_SLACK = 0.0
PART_SLACK = -2.0


class Gaps(NamedTuple):
    """How many ``rows`` are missing inside the batches. Whether those were drawn, only the arms can show."""

    rows: int = 0
    slack: float = 0.0

    @classmethod
    def of(cls, records: Sequence[Record]) -> Gaps:
        batches = pd.DataFrame(records).groupby("time").place
        gaps = batches.max() - batches.min() + 1 - batches.nunique()
        rows = int(gaps.sum())
        if rows > FEW_GAPS * len(records) or all(each.is_drawn for each in records):
            return cls(rows, PART_SLACK)
        return cls(rows, INDEX_SLACK if gaps.get(0, 0) == rows else LOST_SLACK)

    def lost_share(self, cases: PilotCases) -> float:
        """Of one arm, the share that counts as lost."""
        share = cases.share[cases.drawn]
        if not (self.rows and len(share)):
            return 0.0
        short = abs(np.where(cases.to_policy[cases.drawn], 1 / share, -1 / (1 - share)).mean())
        stderr = np.sqrt(np.mean(1 / (share * (1 - share))) / len(share))
        most = self.rows / len(share) / np.minimum(share, 1 - share).min()
        return float(np.clip(short + self.slack * stderr, 0, most))
