"""From the command line's lists of columns and codes to a Dataset."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from confounded_envs import Dataset
from confounded_envs.data.schema import FEATURE_ROLES
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import SINGLE_ROLES
from confounded_envs.tables.table import Table


def pieces_of(values: Sequence[str]) -> list[str]:
    """Split at commas, but not within quotation marks or after a backslash."""
    pieces = (piece for value in values for piece in re.findall(r'(?:"[^"]*"|\\,|[^,])+', value))
    return [re.sub(r'^"(.*)"$', r"\1", piece.strip()).replace("\\,", ",") for piece in pieces if piece.strip()]


def _names(values: Sequence[str], table: Table) -> list[str]:
    """The columns in a list. Pieces that together spell a header, comma and all, are that header."""
    names = []
    for value in values:
        if '"' in value or "\\," in value:
            names += [value] if table.matches(value) else pieces_of([value])
            continue
        parts = value.split(",")
        while parts:
            count = next((n for n in range(min(len(parts), 8), 1, -1) if table.matches(",".join(parts[:n]))), 1)
            names.append(",".join(parts[:count]).strip())
            parts = parts[count:]
    return [name for name in names if name]


def missing_codes(values: Sequence[str]) -> dict[str | None, list[str]]:
    codes: dict[str | None, list[str]] = {}
    for value in values:
        column, _, listed = value.rpartition("=")
        codes.setdefault(column or None, []).extend(pieces_of([listed]))
    return codes


def is_saved_dataset(path: str) -> bool:
    if not Path(path).is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (zipfile.BadZipFile, OSError, NotImplementedError, UnicodeDecodeError):
        return False  # Whoever reads it next names the fault.


def reading_of(roles: dict[str, Any]) -> dict[str, Any]:
    return {name: roles[name] for name in ("encoding", "delimiter", "sheet") if roles.get(name)}


def _allowed(values: Sequence[str]) -> dict[str, str]:
    pairs = [piece.rpartition("=") for piece in pieces_of(values)]
    if not all(label and column for label, _, column in pairs):
        raise ValueError(f"--allowed takes ACTION=COLUMN, such as drug=may_take_drug, not {','.join(values)!r}")
    return {label.strip(): column.strip() for label, _, column in pairs}


def _is_word(value: object, words: Sequence[str], table: Table) -> bool:
    """Whether a flag's value is one of its own words, and not the name of a column."""
    if not isinstance(value, str) or value.lower() not in words:
        return False
    if value in words and table.matches(value):
        raise ValueError(
            f"{value!r} is both a word of that flag and a column: write {value.upper()} for the column, or rename it"
        )
    return not table.matches(value)


def read_dataset(path: str, roles: dict[str, Any]) -> Dataset:
    roles = {name: value for name, value in roles.items() if value or (name == "until" and value is not None)}
    if is_saved_dataset(path):
        if roles:
            raise ValueError(
                f"{path} is a saved Dataset, whose columns have their roles: leave out --{next(iter(roles))}"
            )
        return Dataset.load(path).flattened()
    lists = {name: roles[name] for name in (*FEATURE_ROLES, "categorical") if name in roles}
    wanted = [roles[name] for name in SINGLE_ROLES if name in roles]
    wanted += [name for values in lists.values() for name in (*values, *pieces_of(values))]
    tables = [read_table(path, wanted, reading_of(roles))]  # In a list, so that it can be handed over and freed.
    roles |= {name: _names(values, tables[0]) for name, values in lists.items()}
    roles |= {"missing": missing_codes(roles.get("missing", ())), "visits": pieces_of(roles.get("visits", ()))}
    if _is_word(roles.get("randomized"), ("all", "true"), tables[0]):
        roles["randomized"] = True
    if _is_word(roles.get("dropout"), ("none",), tables[0]):
        roles["dropout"] = False
    roles |= {"allowed": _allowed(roles.get("allowed", ())), "stages": pieces_of(roles.get("stages", ()))}
    return Dataset.from_table(tables.pop(), **roles)
