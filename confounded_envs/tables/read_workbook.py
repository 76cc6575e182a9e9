"""From an xlsx workbook to cells. Only the rows and columns that hold something take memory."""

from __future__ import annotations

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from confounded_envs.support import suggest
from confounded_envs.tables.table import (
    HEADER_ROWS,
    Table,
    check_cells,
    find_header,
    is_filled,
    skipped_notes,
    unreadable,
)

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_SHEET_ROWS = 2**20
MAX_SHEET_CELLS = 50_000_000


def read_workbook(path: Path, keys: set[str], sheet: str | None) -> Table:
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        with unreadable(path, "an xlsx workbook"):
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            if size > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
            sheets = {page.title: page for page in openpyxl.load_workbook(file, True, data_only=True).worksheets}
            tops = {name: list(_rows(page, HEADER_ROWS)) for name, page in sheets.items()}
        if sheet is None and sheets:
            found = {name: find_header(top, keys)[0][0] for name, top in tops.items()}
            sheet, *others = (name for name in found if found[name] == max(found.values()))
            if others and found[sheet]:
                raise ValueError(f"the sheets {sheet!r} and {others[0]!r} both have these columns: name the sheet")
        if sheet not in sheets:
            raise ValueError(f"the workbook has no sheet {sheet!r}; {suggest(str(sheet), sheets)}")
        if not any(map(is_filled, tops[sheet])):
            raise ValueError(f"the table is empty, or starts with more than {HEADER_ROWS} empty rows")
        with unreadable(path, "an xlsx workbook"):
            rows = {
                number: {place: cell for place, cell in enumerate(row) if cell is not None}
                for number, row in enumerate(_rows(sheets[sheet], MAX_SHEET_ROWS), start=1)
                if is_filled(row)
            }
    top = find_header(tops[sheet], keys)[1] + 1
    body = {number: row for number, row in rows.items() if number > top}
    used = sorted({place for row in (rows[top], *body.values()) for place in row if is_filled([row[place]])})
    check_cells(len(body), len(used), MAX_SHEET_CELLS)
    cells = [[row.get(place) for place in used] for row in body.values()]
    frame = pd.DataFrame(cells, list(body), [str(rows[top].get(place, "")) for place in used], dtype=object)
    return Table(frame, notes=skipped_notes("row", len(rows) - len(body) - 1, max(rows) - top - len(body)))


def _rows(page: ReadOnlyWorksheet, most: int) -> Iterator[Sequence[object]]:
    page.reset_dimensions()  # A sheet's stated size is often wrong.
    return itertools.islice(page.iter_rows(values_only=True), most)
