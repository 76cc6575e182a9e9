"""What the user says about a table's columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from confounded_envs.data.schema import FEATURE_ROLES, GAP_TREATMENTS, Guard, Schema
from confounded_envs.support import check_choice, check_flag, check_range
from confounded_envs.tables.spelling import header_key, plain
from confounded_envs.tables.table import Table

SINGLE_ROLES = ("action", "reward", "recommendation", "episode", "time", "weight", "propensity", "event")
#: The arguments that a Schema keeps as they were given.
SETTINGS = ("randomized", "minimize", "missing", "gaps", "until", "good", "dropout", "stages", "guards", "event_value")
#: The pairs of roles that one column may have.
SHARED_ROLES = {("allowed", "allowed"), ("state", "allowed"), ("event", "guard")}


def listed(names: Any) -> list[str]:
    return [] if names is None else [str(name) for name in ([names] if np.isscalar(names) else names)]


def declared_codes(missing: Any) -> tuple[tuple[str | None, str], ...]:
    """From a list of codes, or a dictionary of them by column, to ``Schema.missing``."""
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    return tuple((column, str(plain(code))) for column, codes in by_column.items() for code in listed(codes))


def allowed_pairs(allowed: Any) -> tuple[tuple[Any, str], ...]:
    if not isinstance(allowed, (Mapping, type(None))):
        raise ValueError(f"allowed takes a dictionary from actions to columns, not {allowed!r:.80}")
    return tuple((label, str(name)) for label, name in (allowed or {}).items())


def guards_of(guard: Any) -> tuple[Guard, ...]:
    found = []
    for text in listed(guard):
        name, better, margin = ["", "", *text.rsplit(":", 2)][-3:]
        if better.strip() not in ("lower", "higher") or not re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)(e-?\d+)?\s*", margin):
            raise ValueError(
                f"a guard needs its column, whether lower or higher is better, and how much worse it may get, as in "
                f"died:lower:0.01, and not {text!r}"
            )
        found.append(Guard(name.strip(), better.strip(), float(margin)))
    return tuple(found)


def split_event(event: str, table: Table) -> tuple[str, Any]:
    """One such as ``status=2``, as its column and its value."""
    name, _, value = event.rpartition("=")
    return (event, None) if not name or table.matches(event) else (name, plain(value))


@dataclass(frozen=True)
class Roles:
    """``columns`` has the names in each role. The rest are the arguments of ``Dataset.from_table``."""

    columns: dict[str, list[str]]
    categorical: list[str]
    randomized: str | bool | None
    minimize: bool
    control: Any
    missing: tuple[tuple[str | None, str], ...]
    visits: tuple[str, ...] | None
    gaps: str = "impute"
    until: float | None = None
    good: Any = None
    dropout: str | bool | None = None
    allowed: tuple[tuple[Any, str], ...] = ()
    stages: tuple[str, ...] | None = None
    guards: tuple[Guard, ...] = ()
    event_value: Any = None

    @classmethod
    def of(cls, schema: Schema) -> Roles:
        columns = {role: [column.name for column in getattr(schema, role)] for role in FEATURE_ROLES}
        columns |= {role: listed(getattr(schema, role)) for role in SINGLE_ROLES}
        if columns["o0"] == columns["z"]:
            columns["o0"] = []
        categorical = [each.name for role in FEATURE_ROLES for each in getattr(schema, role) if each.categories]
        settings = {name: getattr(schema, name) for name in (*SETTINGS, "control", "visits", "allowed")}
        return cls(columns, categorical, **settings)

    def settings(self, **changes: Any) -> dict[str, Any]:
        """As plain JSON."""
        own: dict[str, Any] = {"randomized": self.randomized or None, "minimize": bool(self.minimize)}
        own |= {"good": None if self.good is None else plain(self.good), "until": self.until and float(self.until)}
        return {name: getattr(self, name) for name in SETTINGS} | own | changes

    def one(self, role: str) -> str | None:
        return next(iter(self.columns[role]), None)

    def pairs(self) -> list[tuple[str, str]]:
        marker = [(role, name) for role in ("randomized", "dropout") if isinstance(name := getattr(self, role), str)]
        marker += [("guard", each.name) for each in self.guards]
        marker += [("allowed", name) for _, name in self.allowed]
        return [(role, name) for role, names in self.columns.items() for name in names] + marker

    def with_event_value(self, table: Table) -> Roles:
        name, value = split_event(self.one("event") or "", table)
        return self if value is None else replace(self, columns=self.columns | {"event": [name]}, event_value=value)

    def is_categorical(self, name: str) -> bool:
        return header_key(name) in map(header_key, self.categorical)

    def numeric(self) -> list[str]:
        """The columns that may hold numbers."""
        roles = (*FEATURE_ROLES, "reward", "weight", "propensity")
        return [name for role in roles for name in self.columns[role] if not self.is_categorical(name)]

    def check(self, table: Table) -> None:
        if not (self.columns["action"] and self.columns["reward"]):
            raise ValueError("name the action column and the reward column")
        if bool(self.columns["episode"]) != bool(self.columns["time"]):
            raise ValueError("a sequential table needs both an episode column and a time column")
        if several := [role for role in SINGLE_ROLES if len(self.columns[role]) > 1]:
            raise ValueError(f"{several[0]} takes one column, not {self.columns[several[0]]}")
        check_flag("minimize", self.minimize)
        if not isinstance(self.randomized, (str, bool, type(None))):
            raise ValueError(f"randomized takes a column's name, or True, not {self.randomized!r:.80}")
        self._check_follow_up()
        seen: dict[str, str] = {}
        for role, name in self.pairs():
            header = str(table.column(name).name)
            if header in seen and (seen[header], role) not in SHARED_ROLES:
                raise ValueError(f"column {header!r} is given twice, as {seen[header]} and as {role}: give it one role")
            seen[header] = role
        for name in self.categorical + [column for column, _ in self.missing if column is not None]:
            table.column(name)

    def _check_follow_up(self) -> None:
        check_choice("treatment of gaps", self.gaps, GAP_TREATMENTS)
        if bool(self.columns["event"]) != (self.until is not None):
            raise ValueError("a censored time needs both event, its column, and until, the time to count up to")
        if self.until is not None:
            check_range("until", self.until, 1e-100, 1e100)
            if self.columns["episode"]:
                raise ValueError("event is for one decision. Over several steps, mark those who left with dropout")
        if self.good is not None and (self.minimize or self.until is not None):
            raise ValueError("good already says which outcome is better, so it goes with neither minimize nor event")
        if not (self.dropout in (None, False) or isinstance(self.dropout, str)):
            raise ValueError(f"dropout takes a column's name, or False, not {self.dropout!r:.80}")
        if self.dropout and not self.columns["episode"]:
            raise ValueError("dropout is for several steps. For one, give a censored time with event and until")
