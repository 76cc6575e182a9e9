"""From a file, as people save it, to a frame of raw cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from confounded_envs.support import suggest

MAX_FILE_BYTES = 2 * 2**30
HEADER_ROWS = 50  # How far down the header may be.
DELIMITERS = ",;\t|"
BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def tidy(text: Any) -> str:
    """Text without invisible marks or stray spaces."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", str(text))).split())


def header_key(name: Any) -> str:
    return tidy(name).casefold()


@dataclass
class Table:
    """Raw cells. The frame's index numbers each ``unit`` (a line or a row) as the user would."""

    frame: pd.DataFrame
    unit: str = "row"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def matches(self, name: str) -> list[int]:
        headers = list(self.frame.columns)
        exact = [i for i, header in enumerate(headers) if tidy(header) == tidy(name)]
        return exact or [i for i, header in enumerate(headers) if header_key(header) == header_key(name)]

    def column(self, name: str) -> pd.Series:
        found = self.matches(name)
        if not found:
            raise ValueError(f"the table has no column {name!r}; {suggest(tidy(name), map(tidy, self.frame.columns))}")
        if len(found) > 1:
            raise ValueError(f"the table has {len(found)} columns named {name!r}: rename all but one")
        return self.frame.iloc[:, found[0]].rename(tidy(self.frame.columns[found[0]]))

    def place(self, position: Any) -> str:
        return f"{self.unit} {self.frame.index[position]}"


def read_table(
    source: Any,
    wanted: Iterable[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a DataFrame or a file. The header is the row that names most of the ``wanted`` columns."""
    if isinstance(source, Table):
        return source
    keys = {header_key(name) for name in wanted}
    if isinstance(source, pd.DataFrame):
        table = Table(_with_index_columns(source))
    elif isinstance(source, (str, os.PathLike)):
        table = _read_file(Path(source), keys, encoding, delimiter, sheet)
    else:
        raise TypeError(f"a table is a DataFrame or a path, not a {type(source).__name__}")
    if not len(table.frame):
        raise ValueError("the table has no rows")
    return table


def _with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(level=named) if named else frame


def _read_file(path: Path, keys: set[str], encoding: str | None, delimiter: str | None, sheet: str | None) -> Table:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 30} GiB: pass a DataFrame")
    content = path.read_bytes()
    if content.startswith(b"PAR1"):
        return Table(_with_index_columns(pd.read_parquet(io.BytesIO(content))))
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(path, content, keys, sheet)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is an old Excel file or a compressed one: save it as xlsx or CSV")
    text, notes = _decode(path, content, encoding)
    table = _read_text(text, keys, delimiter)
    table.notes += notes
    return table


def _decode(path: Path, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in BOMS if content.startswith(mark)), None)
    if not marked and content[:400].count(0) > len(content[:400]) / 4:
        marked = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", errors="replace")
        if encoding or marked or "\ufffd" in text:
            raise ValueError(f"{path} is not {encoding or marked or 'UTF-8'} text: name its encoding") from error
        if not content.decode("utf-8", errors="ignore").isascii():  # Windows-1252 would garble the part that is UTF-8.
            line = content.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} of {path} is not UTF-8, but other text in it is: correct the line, or name the encoding"
            ) from error
        word = next(iter(re.findall(r"\w*[^\x00-\x7f]\w*", text[max(error.start - 30, 0) : error.start + 30])), "")
        notes.append(
            f"the file is not UTF-8, so it was read as Windows-1252: if {word!r} looks wrong, name its encoding"
        )
    if "\x00" in text:
        raise ValueError(f"{path} is not a table: use CSV, TSV, Parquet or xlsx")
    return text.removeprefix("\ufeff").rstrip("\x1a"), notes


def _header_score(row: Sequence[Any], keys: set[str]) -> tuple[int, int]:
    cells = [header_key(cell) for cell in row if cell is not None and str(cell).strip()]
    return len(keys.intersection(cells)), len(cells)


def _find_header(rows: Sequence[Sequence[Any]], keys: set[str]) -> tuple[tuple[int, int], int]:
    """The best header's score and its place."""
    scores = [_header_score(row, keys) for row in rows[:HEADER_ROWS]] or [(0, 0)]
    if not max(scores)[0]:
        return max(scores), next(i for i, score in enumerate(scores) if 2 * score[1] >= max(scores)[1])
    return max(scores), scores.index(max(scores))


def _read_text(text: str, keys: set[str], delimiter: str | None) -> Table:
    def reader(mark: str) -> Any:
        return csv.reader(io.StringIO(text, newline=None), delimiter=mark, skipinitialspace=True)

    if delimiter is not None and len(delimiter := delimiter.replace("\\t", "\t")) != 1:
        raise ValueError(f"the delimiter must be one character, not {delimiter!r}")
    rows, lines = [], []
    try:
        delimiter = delimiter or max(
            DELIMITERS, key=lambda mark: _find_header(list(itertools.islice(reader(mark), HEADER_ROWS)), keys)[0]
        )
        for row in (source := reader(delimiter)):
            rows.append(row)
            lines.append(source.line_num)
    except csv.Error as error:
        raise ValueError(f"the text cannot be read after line {lines[-1] if lines else 0}: {error}") from error
    if rows and text.count('"') % 2 and any("\n" in cell for cell in rows[-1]):
        raise ValueError(f"a quotation mark after line {lines[-2] if len(lines) > 1 else 0} is never closed")
    return _from_rows(rows, lines, keys, "line", delimiter)


def _read_workbook(path: Path, content: bytes, keys: set[str], sheet: str | None) -> Table:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{path} is not a table: use CSV, TSV, Parquet or xlsx") from error
    sheets = {page.title: page for page in book.worksheets}
    for page in sheets.values():
        page.reset_dimensions()
    if sheet is None:
        found = {
            name: _find_header(list(page.iter_rows(max_row=HEADER_ROWS, values_only=True)), keys)[0][0]
            for name, page in sheets.items()
        }
        sheet, *others = (name for name in found if found[name] == max(found.values()))
        if others and found[sheet]:
            raise ValueError(f"the sheets {sheet!r} and {others[0]!r} both have these columns: name the sheet")
    if sheet not in sheets:
        raise ValueError(f"the workbook has no sheet {sheet!r}; {suggest(sheet, sheets)}")
    rows = [["" if cell is None else cell for cell in row] for row in sheets[sheet].iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return _from_rows(
        [row + [""] * (width - len(row)) for row in rows], list(range(1, len(rows) + 1)), keys, "row", None
    )


def _from_rows(rows: list[list[Any]], lines: list[int], keys: set[str], unit: str, delimiter: str | None) -> Table:
    def filled(cells: list[Any]) -> bool:
        return any(str(cell).strip() for cell in cells)

    if not any(map(filled, rows)):
        raise ValueError("the table is empty")
    top = _find_header(rows, keys)[1]
    header, body, kept = rows[top], [], []
    named = max(i for i, cell in enumerate(header) if str(cell).strip()) + 1
    for row, line in zip(rows[top + 1 :], lines[top + 1 :], strict=True):
        if not filled(row):
            continue
        if len(row) < named or filled(row[len(header) :]):
            raise ValueError(f"{unit} {line} has {len(row)} cells, but the header has {len(header)}: {row[:3]}...")
        body.append(row[: len(header)] + [""] * (len(header) - len(row)))
        kept.append(line)
    skipped = (sum(map(filled, rows[:top])), "above the header"), (len(rows) - top - 1 - len(body), "empty")
    notes = [f"skipped {count:,} {unit}(s): {why}" for count, why in skipped if count]
    return Table(pd.DataFrame(body, index=kept, columns=list(map(str, header)), dtype=object), unit, delimiter, notes)
