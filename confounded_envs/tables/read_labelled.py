"""Stata, SPSS and SAS files, through pyreadstat."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import pyreadstat

from confounded_envs.tables.table import Codebook, Table, check_cells, unreadable

READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
READERS["SPSS portable"] = "read_por"
SAS_MAGIC = bytes(12) + b"\xc2\xea\x81\x60"


def labelled_kind(path: Path, start: bytes) -> str | None:
    """Which of ``READERS`` a file that starts with these bytes needs, if any."""
    old_stata = len(start) > 3 and 102 <= start[0] <= 115 and start[1] in (0, 1, 2) and start[2] == 1
    signs = {
        "Stata": start.startswith(b"<stata_dta>") or old_stata,
        "SPSS": start.startswith((b"$FL2", b"$FL3")),
        "SAS": start.startswith(SAS_MAGIC),
        "SAS transport": start.startswith(b"HEADER RECORD*******LIB"),
        "SPSS portable": path.suffix.lower() == ".por",
    }
    return next((kind for kind, found in signs.items() if found), None)


def read_labelled(path: Path, kind: str, encoding: str | None) -> Table:
    """SAS keeps its value labels in a catalog, which is read if it lies beside the file."""
    options: dict[str, Any] = {} if encoding is None or kind == "SPSS portable" else {"encoding": encoding}
    if kind in ("Stata", "SPSS", "SAS"):
        options["user_missing"] = True
    with unreadable(path, f"a {kind} file"), warnings.catch_warnings(action="ignore"):
        reader = getattr(pyreadstat, READERS[kind])
        stated = reader(str(path), metadataonly=True, **options)[1]
        check_cells(stated.number_rows or 0, stated.number_columns)
        frame, meta = reader(str(path), **options)
        labels = meta.variable_value_labels
        catalogs = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
        if kind == "SAS" and (catalog := next(filter(Path.is_file, catalogs), None)):
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            labels = {name: formats[each] for name, each in meta.variable_to_label.items() if each in formats}
    frame.index += 1
    titles = {name: title for name, title in meta.column_names_to_labels.items() if title}
    return Table(frame, codebook=Codebook(labels, {**meta.missing_ranges, **meta.missing_user_values}, titles))
