"""From the command line's lists of columns and codes to a Dataset."""

from __future__ import annotations

import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agents.cli.options import READING, pieces_of
from agents.reports.subgroups import subgroup_labels
from confounded_envs import Dataset
from confounded_envs.data.schema import FEATURE_ROLES
from confounded_envs.support import Array
from confounded_envs.tables.build_inputs import input_names
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.read_cells import read_table
from confounded_envs.tables.roles import SINGLE_ROLES, declared_codes
from confounded_envs.tables.table import Table

EVERY_ROW_WORDS = ("all", "true")


def picked(flags: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Those of them that were given."""
    return {name: flags[name] for name in names if flags.get(name)}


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


def is_saved_dataset(path: str) -> bool:
    if not Path(path).is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (zipfile.BadZipFile, OSError, NotImplementedError, UnicodeDecodeError):
        return False  # Whoever reads it next names the fault.


def is_word(value: object, words: Sequence[str], table: Table) -> bool:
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
        data = Dataset.load(path)  # First, as a policy file looks the same from outside.
        if roles:
            raise ValueError(
                f"{path} is a saved Dataset, whose columns have their roles: leave out --{next(iter(roles))}"
            )
        return data.flattened()
    lists = {name: roles[name] for name in (*FEATURE_ROLES, "categorical") if name in roles}
    wanted = [roles[name] for name in SINGLE_ROLES if name in roles]
    wanted += [name for values in lists.values() for name in (*values, *pieces_of(values))]
    tables = [read_table(path, wanted, picked(roles, READING))]  # In a list, so that it can be handed over and freed.
    roles |= {name: _names(values, tables[0]) for name, values in lists.items()}
    if is_word(roles.get("randomized"), EVERY_ROW_WORDS, tables[0]):
        roles["randomized"] = True
    if is_word(roles.get("dropout"), ("none",), tables[0]):
        roles["dropout"] = False
    return Dataset.from_table(tables.pop(), **roles)


def other_columns(path: str, names: list[str], data: Dataset, roles: dict[str, Any]) -> tuple[Parser, Array]:
    """For columns that have no role, and the table's row of each of the Dataset's."""
    if data.table_rows is None or data.schema.stages:
        raise ValueError("--proposed reads a column of a table that has a row for each decision")
    table = read_table(path, [*names, *input_names(data.schema)], picked(roles, READING))
    return Parser(table, names, declared_codes(roles.get("missing") or {}), roles), data.table_rows


def subgroup_columns(path: str, names: list[str], data: Dataset, roles: dict[str, Any]) -> dict[str, pd.Series]:
    """From each episode's first row. A saved Dataset or a wide table offers only the columns that have a role."""
    if data.table_rows is None or data.schema.stages:
        return subgroup_labels(names, data)
    parser, rows = other_columns(path, names, data, roles)
    found = {}
    for name in names:
        numbers = parser.read(name)
        cells = parser.labelled(name).astype(object)
        words = numbers.text.any() or parser.is_labelled(name)
        values = cells.where(cells != "").to_numpy() if words else np.asarray(numbers.values)
        found[name] = pd.Series(values[rows[data.starts]])
    return subgroup_labels(found, data)
