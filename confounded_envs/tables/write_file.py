"""Tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import pandas as pd

from confounded_envs.support import PathLike, atomic_write

SIGNED_NUMBER = re.compile(r"[+-]([\d.,]*\d[\d.,]*([eE][+-]?\d+)?)?")


def defuse(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. A signed number is left alone."""
    if not isinstance(cell, str) or SIGNED_NUMBER.fullmatch(cell.strip()):
        return cell
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_table(frame: pd.DataFrame, path: PathLike, delimiter: str | None = None) -> None:
    """Write xlsx, Parquet, TSV or else CSV, by the name's ending."""
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".parquet":
            mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
            frame.astype(dict.fromkeys(mixed, str)).to_parquet(file, index=False)
        elif suffix == ".xlsx":
            _write_workbook(frame, file)
        else:
            safe = frame.astype(object).map(defuse).rename(columns=defuse)
            mark = "\t" if suffix == ".tsv" else delimiter if delimiter == ";" else ","
            safe.to_csv(file, index=False, sep=mark, lineterminator="\r\n")


def _write_workbook(frame: pd.DataFrame, file: Any) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    def typed(cell: Any) -> Any:
        plain = isinstance(cell, str) and re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d\d?)?", cell.strip())
        return float(cell) if plain else cell

    try:
        with pd.ExcelWriter(file, engine="openpyxl") as writer:
            frame.astype(object).map(typed).to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if cell.data_type == "f":
                        cell.data_type, cell.quotePrefix = "s", True
    except IllegalCharacterError as error:
        raise ValueError("a cell holds a control character, which xlsx cannot store: write CSV") from error
