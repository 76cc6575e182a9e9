"""What the user says about a table's columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from confounded_envs.data.schema import FEATURE_ROLES, GAP_TREATMENTS, Guard, Label, Schema
from confounded_envs.support import check_choice, check_flag, check_range
from confounded_envs.tables.spelling import header_key, label_key, plain
from confounded_envs.tables.table import Table

SINGLE_ROLES = ("action", "reward", "recommendation", "episode", "time", "weight", "propensity", "event")
#: The pairs of roles that one column may have.
SHARED_ROLES = {("allowed", "allowed"), ("state", "allowed"), ("event", "guard")}


def listed(names: object) -> list[str]:
    if isinstance(names, Iterable) and not isinstance(names, (str, bytes)):
        return [str(name) for name in names]
    return [] if names is None else [str(names)]


def one_column(role: str, names: object) -> str | None:
    if len(found := listed(names)) > 1:
        raise ValueError(f"{role} takes one column, not {found}")
    return next(iter(found), None)


def declared_codes(missing: object) -> tuple[tuple[str | None, str], ...]:
    """From a list of codes, or a dictionary of them by column, to ``Schema.missing``."""
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    return tuple((column, str(plain(code))) for column, codes in by_column.items() for code in listed(codes))


def allowed_pairs(allowed: Mapping[Label, str] | None) -> tuple[tuple[Label, str], ...]:
    if not isinstance(allowed, (Mapping, type(None))):
        raise ValueError(f"allowed takes a dictionary from actions to columns, not {allowed!r:.80}")
    return tuple((label, str(name)) for label, name in (allowed or {}).items())


def guards_of(guard: object) -> tuple[Guard, ...]:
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


def split_event(event: str, table: Table) -> tuple[str, Label | None]:
    """One such as ``status=2``, as its column and its value."""
    name, _, value = event.rpartition("=")
    return (event, None) if not name or table.matches(event) else (name, plain(value))


def _fields_of(schema: Schema) -> dict[str, Any]:
    return {field.name: getattr(schema, field.name) for field in fields(Schema)}


@dataclass(frozen=True)
class Roles(Schema):
    """A Schema as far as the user states it. For a first table, its columns have only names, and it has no labels."""

    categorical: tuple[str, ...] = ()
    maximize: bool = False

    @classmethod
    def of(cls, schema: Schema) -> Roles:
        columns = [each for role in FEATURE_ROLES for each in getattr(schema, role)]
        categorical = tuple(each.name for each in columns if each.categories or each.levels)
        roles = cls(**_fields_of(schema), categorical=categorical, maximize=not schema.minimize)
        is_first_z = [each.name for each in schema.o0] == [each.name for each in schema.z]
        return replace(roles, o0=()) if is_first_z else roles

    def as_schema(self) -> Schema:
        return replace(Schema(**_fields_of(self)), o0=self.o0 or self.z)

    def like(self, schema: Schema) -> Roles:
        """The schema's roles, with these missing codes besides, and these groups if there are any."""
        roles = replace(Roles.of(schema), missing=schema.missing + self.missing)
        is_grouped = self.group is not None or self.group_identical
        return replace(roles, group=self.group, group_identical=self.group_identical) if is_grouped else roles

    def check_agrees(self, schema: Schema) -> None:
        """The schema replaces the roles, so one that differs from it would be ignored."""
        own = {(role, key) for role, _, key in Roles(**_fields_of(schema), maximize=not schema.minimize)._stated()}
        for role, value, key in self._stated():
            if (role, key) not in own:
                raise ValueError(
                    f"{role}={value!r} contradicts like, which replaces the roles: leave it out, or read the table "
                    "without like"
                )

    def _stated(self) -> list[tuple[str, object, str]]:
        """Each role or setting, its value, and what all spellings of that share."""
        settings = [(name, True) for name in ("minimize", "maximize", "randomized") if getattr(self, name) is True]
        found: list[tuple[str, object]] = [*self.pairs(), *settings, ("good", self.good), ("until", self.until)]
        return [(role, x, label_key(str(x).partition("=")[0])) for role, x in found if x is not None]

    def pairs(self) -> list[tuple[str, str]]:
        """Each role and each name in it."""
        found = [(role, each.name) for role in FEATURE_ROLES for each in getattr(self, role)]
        found += [(role, getattr(self, role)) for role in (*SINGLE_ROLES, "randomized", "dropout")]
        found += [("guard", each.name) for each in self.guards]
        found += [("allowed", name) for _, name in self.allowed]
        return [(role, name) for role, name in found if name and isinstance(name, str)]

    def names_in(self, table: Table) -> list[str]:
        """The column of each of the ``pairs``. A guard's name may also hold a value."""
        return [split_event(name, table)[0] if role == "guard" else name for role, name in self.pairs()]

    def with_event_value(self, table: Table) -> Roles:
        name, value = split_event(self.event or "", table)
        return self if value is None else replace(self, event=name, event_value=value)

    def is_categorical(self, name: str) -> bool:
        return header_key(name) in map(header_key, self.categorical)

    def numeric(self) -> list[str]:
        """The columns that may hold numbers."""
        roles = (*FEATURE_ROLES, "reward", "weight", "propensity")
        return [name for role, name in self.pairs() if role in roles and not self.is_categorical(name)]

    def checked(self, table: Table) -> Roles:
        """With the single columns spelled as in the table's header."""
        if not (self.action and self.reward):
            raise ValueError("name the action column and the reward column")
        if bool(self.episode) != bool(self.time):
            raise ValueError("a sequential table needs both an episode column and a time column")
        check_flag("minimize", self.minimize)
        check_flag("maximize", self.maximize)
        if self.minimize and self.maximize:
            raise ValueError("give minimize or maximize, not both")
        if not isinstance(self.randomized, (str, bool, type(None))):
            raise ValueError(f"randomized takes a column's name, or True, not {self.randomized!r:.80}")
        self._check_follow_up()
        seen: dict[str, str] = {}
        for (role, _), name in zip(self.pairs(), self.names_in(table), strict=True):
            header = str(table.column(name).name)
            if header in seen and (seen[header], role) not in SHARED_ROLES:
                raise ValueError(f"column {header!r} is given twice, as {seen[header]} and as {role}: give it one role")
            seen[header] = role
        for name in (*self.categorical, *(column for column, _ in self.missing if column is not None)):
            table.column(name)
        return replace(self, **{role: table.column(name).name for role, name in self.pairs() if role in SINGLE_ROLES})

    def _check_follow_up(self) -> None:
        check_choice("treatment of gaps", self.gaps, GAP_TREATMENTS)
        if bool(self.event) != (self.until is not None):
            raise ValueError("a censored time needs both event, its column, and until, the time to count up to")
        if self.until is not None:
            check_range("until", self.until, 1e-100, 1e100)
            if self.episode:
                raise ValueError("event is for one decision. Over several steps, mark those who left with dropout")
        if self.good is not None and (self.minimize or self.until is not None):
            raise ValueError("good already says which outcome is better, so it goes with neither minimize nor event")
        if not (self.dropout in (None, False) or isinstance(self.dropout, str)):
            raise ValueError(f"dropout takes a column's name, or False, not {self.dropout!r:.80}")
        if self.dropout and not self.episode:
            raise ValueError("dropout is for several steps. For one, give a censored time with event and until")
