"""Stata, SPSS and SAS files, through pyreadstat. A damaged file can crash its C code, so it runs in another process."""

from __future__ import annotations

import codecs
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

from confounded_envs.data.schema import Label
from confounded_envs.tables.spelling import encoding_of
from confounded_envs.tables.table import MAX_CELLS, Codebook, Table, unreadable

READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
READERS["SPSS portable"] = "read_por"
RECORD = 80
SAS_MAGIC = bytes(12) + b"\xc2\xea\x81\x60"
READ = """
import json, pickle, sys, warnings
import pyreadstat
warnings.simplefilter("ignore")
name, path, catalog, options, most = json.loads(sys.argv[1])
stated = getattr(pyreadstat, name)(path, metadataonly=True, output_format="dict", **options)[1]
if (stated.number_rows or 0) * stated.number_columns > most:
    sys.exit(f"it has more than the limit of {most:,} cells")
columns, meta = getattr(pyreadstat, name)(path, output_format="dict", **options)
labels = meta.variable_value_labels
if catalog:
    formats = pyreadstat.read_sas7bcat(catalog, output_format="dict")[1].value_labels
    labels = {name: formats[each] for name, each in meta.variable_to_label.items() if each in formats}
titles = {name: title for name, title in meta.column_names_to_labels.items() if title}
missing = {**meta.missing_ranges, **meta.missing_user_values}
pickle.dump((columns, labels, missing, titles, meta.original_variable_types), sys.stdout.buffer)
"""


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
    options: dict[str, str | bool] = {}
    if encoding is not None and kind != "SPSS portable":
        options["encoding"] = _iconv(encoding)
    if kind == "SAS transport" and path.stat().st_size % RECORD:
        raise ValueError(f"{path} is cut off: a SAS transport file is made of whole records of {RECORD} bytes")
    if kind in ("Stata", "SPSS", "SAS"):
        options["user_missing"] = True
    beside = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if kind == "SAS" else []
    catalog = next((str(each) for each in beside if each.is_file()), None)
    request = json.dumps([READERS[kind], str(path), catalog, options, MAX_CELLS])
    done = subprocess.run([sys.executable, "-P", "-c", READ, request], stdin=subprocess.DEVNULL, capture_output=True)
    with unreadable(path, f"a {kind} file"):
        if done.returncode:
            raise ValueError((done.stderr.decode(errors="replace").splitlines() or ["it is damaged"])[-1])
        columns, labels, missing, titles, formats = pickle.loads(done.stdout)
        frame = pd.DataFrame(columns).infer_objects()
    frame.index += 1
    if kind == "Stata" and encoding is None and _is_garbled(frame, labels):
        table = read_labelled(path, kind, "utf-8")
        table.notes.append("this old Stata file states no encoding, and its text was read as UTF-8")
        return table
    dated = {name: each for name, each in formats.items() if kind == "Stata" and re.match(r"%-?[td]", each or "")}
    return Table(frame, codebook=Codebook(labels, missing, titles, dated))


def _iconv(encoding: str) -> str:
    """Python's name for an encoding, as the C library spells it."""
    try:
        name = codecs.lookup(encoding).name.upper()
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    return (
        name.replace("ISO8859", "ISO-8859")
        .replace("EUC_", "EUC-")
        .replace("MAC-ROMAN", "MACINTOSH")
        .removesuffix("-SIG")
    )


def _is_garbled(frame: pd.DataFrame, labels: dict[str, dict[Label, str]]) -> bool:
    """Whether its text is UTF-8, which pyreadstat has read as Windows-1252."""
    texts = [*frame.columns, *(text for own in labels.values() for text in own.values())]
    texts += [cell for _, column in frame.select_dtypes(exclude="number").items() for cell in column.unique()]
    stored = "\n".join(text for text in texts if isinstance(text, str)).encode("cp1252", errors="replace")
    return encoding_of(stored) == "utf-8"
