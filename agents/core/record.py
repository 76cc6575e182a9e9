"""What a pilot drew for a case, as one cell of text that is written once. See "Pilots" in docs/method.md.

It is found by its form, so its column may be renamed. It starts with a letter, so a spreadsheet leaves it alone.
"""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import pandas as pd

from confounded_envs.tables.table import Table

COLUMN = "pilot_record"
PREFIX = "draw1_"
UNDRAWN = "n"
ADVICE = "a"
POLICY = "p"


class Record(NamedTuple):
    """Records sort in the order of their draws.

    Attributes:
        time, place: when its batch was drawn, in microseconds, and where it stood in the batch.
        case: a digest of its id.
        identity: the ``identity_`` of the policy that drew.
        advice, proposed: the two actions.
        arm: which of them it was given. One that was not drawn has the proposed one.
        share: its chance of the proposed action.
        forecast: of its outcome, from what was known before the draw, in standard deviations.
    """

    time: int
    place: int
    case: str
    identity: str
    advice: int
    proposed: int
    arm: str
    share: float
    forecast: float

    @property
    def is_drawn(self) -> bool:
        return self.arm != UNDRAWN

    @property
    def action(self) -> int:
        return self.advice if self.arm == ADVICE else self.proposed

    @property
    def propensity(self) -> float:
        return {UNDRAWN: 1.0, ADVICE: 1 - self.share, POLICY: self.share}[self.arm]

    def __str__(self) -> str:
        text = "_".join(map(str, self))
        return f"{PREFIX}{text}_{digest(text, 4)}"


def digest(text: str, length: int) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=length // 2).hexdigest()


def _parsed(cell: str, place: str) -> Record:
    text, _, check = cell.strip().lower().removeprefix(PREFIX).rpartition("_")
    if digest(text, 4) != check:
        raise ValueError(f"the pilot's record at {place} has been changed: restore it from the file that was drawn")
    time, position, case, identity, advice, proposed, arm, share, forecast = text.split("_")
    return Record(
        int(time), int(position), case, identity, int(advice), int(proposed), arm, float(share), float(forecast)
    )


def records_in(table: Table) -> list[Record | None] | None:
    """For each row, if any column holds records. Of a case that has several, the first draw counts."""
    found: list[Record | None] = [None] * len(table.frame)
    for _, column in table.frame.items():
        if pd.api.types.is_numeric_dtype(column):
            continue
        for row, cell in enumerate(column.tolist()):
            if isinstance(cell, str) and cell.strip().lower().startswith(PREFIX):
                record = _parsed(cell, table.place(row))
                found[row] = min(record, found[row] or record)
    return found if any(found) else None
