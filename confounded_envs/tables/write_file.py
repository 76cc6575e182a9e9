"""Tables that hold what was read, and are safe to open in a spreadsheet."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Callable
from datetime import date, time, timedelta
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from confounded_envs.data.schema import Label
from confounded_envs.support import PathLike, atomic_write
from confounded_envs.tables.parse_numbers import arrow_text, distinct
from confounded_envs.tables.spelling import decoded, plain
from confounded_envs.tables.table import Codebook, Table

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".dta", ".sav")
UNWRITABLE = (".sas7bdat", ".xpt", ".por", ".zsav", ".xls", ".feather", ".rds", ".gz", ".zip")
SHEET_SIZE = (2**20 - 1, 2**14)
MAX_CELL_TEXT = 32_767
MAX_EXACT = 10**15  # A spreadsheet keeps 15 digits.

SIGNED_NUMBER = re.compile(r"[+-]([\d.,]*\d[\d.,]*([eE][+-]?\d+)?)?")


def defuse(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula. A signed number is left alone."""
    if not isinstance(cell, str) or SIGNED_NUMBER.fullmatch(cell.strip()):
        return cell
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def check_format(path: PathLike) -> None:
    if (suffix := Path(path).suffix.lower()) in UNWRITABLE:
        raise ValueError(f"{suffix} files cannot be written: end the name in one of {', '.join(SUFFIXES)}")


def write_table(frame: pd.DataFrame, path: PathLike, source: Table | None = None) -> None:
    """Write one of ``SUFFIXES``, by the name's ending, or else CSV. The cells came from the table ``source``."""
    check_format(path)
    suffix = Path(path).suffix.lower()
    source = source or Table(frame)
    if suffix not in (".dta", ".sav"):
        frame = _each_column(frame, partial(_spelled_out, source.codebook))
    if source.delimiter and suffix in (".parquet", ".xlsx", ".dta", ".sav"):
        frame = _each_column(frame, _typed)
    with atomic_write(path) as file:
        if suffix == ".parquet":
            _with_unique_names(_each_column(frame, _uniform)).to_parquet(file, index=False)
        elif suffix == ".xlsx":
            _write_workbook(frame, file)
        elif suffix in (".dta", ".sav"):
            _write_labelled(_with_unique_names(frame), file, suffix, source.codebook)
        else:
            mark = "\t" if suffix == ".tsv" else ";" if source.delimiter == ";" else ","
            _each_column(frame, _defused).rename(columns=defuse).to_csv(
                file,
                index=False,
                sep=mark,
                decimal="," if mark == ";" else ".",
                lineterminator="\r\n",
                encoding="utf-8-sig" if source.byte_order_mark else "utf-8",
            )


def _each_column(frame: pd.DataFrame, change: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    changed = [change(column.reset_index(drop=True)) for _, column in frame.items()]
    return pd.concat(changed, axis=1).set_axis(frame.columns, axis=1)


def _spelled_out(codebook: Codebook, column: pd.Series) -> pd.Series:
    """For a format with no codebook: the labels of a wholly labelled column, and gaps for its missing codes."""
    labels = codebook.labels.get(column.name)
    column = codebook.without_missing(column)
    return column.map(labels) if labels and column.dropna().isin(labels).all() else column


def _typed(column: pd.Series) -> pd.Series:
    """Text becomes numbers only if each cell is its number's usual spelling, so that 007 and 2.10 stay as they are."""
    if arrow_text(column) is None:
        return column
    places, cells = distinct(column)
    values = [plain(cell) if cell else None for cell in cells]
    pairs = [(cell, value) for cell, value in zip(cells, values, strict=True) if value is not None]
    if any(isinstance(value, str) or abs(value) >= MAX_EXACT for _, value in pairs):
        return column
    for spell, kind in ((str, None), (lambda value: str(float(value)), "Float64")):
        if pairs and all(spell(value) == cell for cell, value in pairs):
            return pd.Series(pd.array(values, dtype=kind)[places])
    return column


def _uniform(column: pd.Series) -> pd.Series:
    """A column of several types becomes text."""
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer"):
        return column.map(lambda cell: cell if isinstance(cell, (list, dict, np.ndarray)) else str(cell), "ignore")
    return column


def _defused(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column
    cells = (defuse(decoded(cell) if isinstance(cell, bytes) else cell) for cell in column.tolist())
    return pd.Series(list(cells), dtype=object)


def _with_unique_names(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"several columns are named {name!r}, which this format cannot store: write CSV")
    return frame


def _write_workbook(frame: pd.DataFrame, file: IO[bytes]) -> None:
    if frame.shape[0] > SHEET_SIZE[0] or frame.shape[1] > SHEET_SIZE[1]:
        raise ValueError(f"a sheet holds {SHEET_SIZE[0]:,} rows of {SHEET_SIZE[1]:,} columns: write CSV or Parquet")
    columns = [[_sheet_value(cell) for cell in (name, *column.tolist())] for name, column in frame.items()]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in zip(*columns, strict=True):
        cells = [WriteOnlyCell(sheet, value) for value in row]
        for cell in cells:
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
                cell.quotePrefix = True
        sheet.append(cells)
    book.save(file)


def _sheet_value(cell: object) -> object:
    """The cell, or its text if a sheet cannot hold it as it is."""
    if pd.isna(cell) is True or (isinstance(cell, str) and not cell):
        return None
    if isinstance(cell, float) and math.isfinite(cell):
        return cell
    if isinstance(cell, int) and abs(cell) < MAX_EXACT:
        return cell
    if isinstance(cell, (date, time, timedelta)) and getattr(cell, "tzinfo", None) is None:
        return cell
    text = decoded(cell) if isinstance(cell, bytes) else str(cell)
    if ILLEGAL_CHARACTERS_RE.search(text) or len(text) > MAX_CELL_TEXT:
        raise ValueError("a cell holds a control character or too much text, which xlsx cannot store: write CSV")
    return text


def _write_labelled(frame: pd.DataFrame, file: IO[bytes], suffix: str, codebook: Codebook) -> None:
    """Stata's missing codes are letters and SPSS's are ranges. Those of the other kind become plain gaps."""
    own = {name: codes for name, codes in codebook.missing.items() if isinstance(codes[0], dict) == (suffix == ".sav")}
    foreign = Codebook(missing={name: codes for name, codes in codebook.missing.items() if name not in own})

    def storable(column: pd.Series) -> pd.Series:
        column = foreign.without_missing(column)
        if column.name in own or (isinstance(column.dtype, np.dtype) and column.dtype != object):
            return column
        cells = pd.Series([None if pd.isna(cell) is True else cell for cell in column.tolist()], dtype=object)
        if any(isinstance(cell, int) and abs(cell) >= MAX_EXACT for cell in cells):
            return cells.map(str, "ignore")
        return _uniform(cells).infer_objects()

    def codes_of(name: str) -> dict[Label, str]:
        dropped = foreign.missing.get(name, ())
        labels = {code: label for code, label in codebook.labels[name].items() if code not in dropped}
        return {int(code) if isinstance(code, float) and code.is_integer() else code: labels[code] for code in labels}

    options: dict[str, Any] = {
        "column_labels": codebook.titles,
        "variable_value_labels": {name: codes_of(name) for name in codebook.labels},
    }
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "table" + suffix)
        try:
            if suffix == ".dta":
                cells = _each_column(frame, storable)
                numeric = set(cells.select_dtypes("number"))
                options["variable_format"] = {name: x for name, x in codebook.formats.items() if name in numeric}
                pyreadstat.write_dta(cells, str(scratch), missing_user_values=own, **options)
            else:
                pyreadstat.write_sav(_each_column(frame, storable), str(scratch), missing_ranges=own, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(f"this table cannot be stored as {suffix}: {error}. Write CSV or Parquet") from error
        file.write(scratch.read_bytes())
