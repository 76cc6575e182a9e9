"""Which of a pilot's cases are old enough to have their outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import pandas as pd

from confounded_envs.support import Array, check_range
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_dates import holds_dates, read_dates
from confounded_envs.tables.parse_numbers import SECONDS_A_DAY

PACKED_DATES = (19_000_101, 21_001_231)  # Such as 20260131.


@dataclass(frozen=True)
class Ages:
    """The arguments of ``read_pilot`` that say so."""

    entered: str | None = None
    takes: float | None = None
    now: float | str | date | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        if (self.entered is None) != (self.takes is None) or (self.now is not None and self.entered is None):
            raise ValueError(
                "give both entered, the column of when each case came in, and takes, how long its outcome takes"
            )
        if self.takes is not None:
            check_range("takes", self.takes, 0, 1e100)

    def due(self, parser: Parser, rows: Array) -> Array | None:
        if self.entered is None or self.takes is None:
            return None
        entered, is_dated = _times(parser, self.entered)
        entered = entered[rows]
        if np.isnan(entered).any():
            place = parser.table.place(rows[np.isnan(entered).argmax()])
            raise ValueError(f"column {self.entered!r} is empty at {place}")
        if self.now is None:
            return entered + self.takes <= entered.max()
        return entered + self.takes <= (self._day() if is_dated else float(str(self.now)))

    def _day(self) -> float:
        """Of ``now``, from 1970. Whether the day or the month comes first is never guessed."""
        now = self.now
        if not isinstance(now, date | np.datetime64):
            try:
                now = datetime.fromisoformat(str(now))
            except ValueError as error:
                if self.date_format is None:
                    raise ValueError(f"write now as YEAR-MONTH-DAY, or give date_format, for {now!r}") from error
                now = datetime.strptime(str(now), self.date_format)
        return pd.Timestamp(now).timestamp() / SECONDS_A_DAY


def _times(parser: Parser, name: str) -> tuple[Array, bool]:
    """Each row's, and whether they are days from 1970."""
    column = parser.labelled(name)
    if holds_dates(column, parser.date_format):
        return read_dates(parser, column, False).days, True
    numbers = pd.Series(parser.numbers(name))
    if numbers.between(*PACKED_DATES).all():
        dates = pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return (dates - pd.Timestamp(0)).dt.days.to_numpy(dtype=float), True
    return numbers.to_numpy(), False
