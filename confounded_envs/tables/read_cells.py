"""From a frame, or a file as people save it, to a table of raw cells."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from confounded_envs.support import check_choice
from confounded_envs.tables.read_labelled import labelled_kind, read_labelled
from confounded_envs.tables.read_text import read_text
from confounded_envs.tables.read_workbook import read_workbook
from confounded_envs.tables.spelling import header_key
from confounded_envs.tables.table import Options, Table, check_cells, unreadable

MAX_FILE_BYTES = 2 * 2**30
#: By how they start, the files that are not read.
OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old or an encrypted Excel file: save it as xlsx or CSV",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed, or an R file: unpack it, or export CSV",
    b"ARROW1": "a Feather file: pass pandas.read_feather(path), or save it as Parquet",
}


def read_table(source: object, wanted: Iterable[str], options: Options) -> Table:
    """The header is the row that names most of the ``wanted`` columns."""
    for name in options:
        check_choice("option", name, ("encoding", "delimiter", "sheet", "decimal", "date_format"))
    if isinstance(source, Table):
        return source
    if isinstance(source, (str, os.PathLike)):
        table = _read_file(Path(source), {header_key(name) for name in wanted}, options)
    else:
        table = Table(_flattened(_as_frame(source)))
    if not len(table.frame):
        raise ValueError("the table has no rows")
    return table


def _as_frame(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if type(source).__name__ == "LazyFrame" and hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "collect_schema") and hasattr(source, "cast"):
        # Arrow has no integers as wide as Polars'. As text they keep every digit.
        wide = [name for name, kind in source.collect_schema().items() if str(kind).endswith("Int128")]
        source = source.cast(dict.fromkeys(wide, str))
    if hasattr(source, "to_arrow"):
        source = source.to_arrow()
    if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pd.Series):
        return _from_arrow(pa.table(source))
    kind = f"{type(source).__module__}.{type(source).__name__}".removeprefix("builtins.")
    raise TypeError(f"a table is a path, or a pandas, Polars or Arrow frame; this {kind} is none of them")


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    """Whole numbers stay whole where some are missing."""

    def nullable(kind: pa.DataType) -> pd.ArrowDtype | None:
        return pd.ArrowDtype(kind) if pa.types.is_integer(kind) or pa.types.is_boolean(kind) else None

    for place, column in enumerate(table.schema):
        if pa.types.is_dictionary(column.type):  # Polars' indices are unsigned, which older pyarrow refuses.
            signed = pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered)
            table = table.set_column(place, column.name, table[place].cast(signed))
    return table.to_pandas(types_mapper=nullable)


def _flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """With a named index as columns, and the levels of a nested header joined by spaces."""
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, levels)).strip() for levels in frame.columns], axis=1)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(level=named) if named else frame


def _read_folder(path: Path) -> Table:
    """The parts of one Parquet table, as Spark and Dask write them."""
    if not any(path.rglob("*.parquet")):
        raise ValueError(f"{path} is a folder with no Parquet files: name the table's file")
    with unreadable(path, "a folder of Parquet files"):
        parts = pyarrow.parquet.ParquetDataset(path)
        check_cells(sum(part.count_rows() for part in parts.fragments), len(parts.schema))
        return Table(_flattened(_from_arrow(parts.read())))


def _read_file(path: Path, keys: set[str], options: Options) -> Table:
    if path.is_dir():
        return _read_folder(path)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 30} GiB: pass a DataFrame")
    with open(path, "rb") as file:
        if not file.seekable():  # A pipe can be read only once.
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, path.name)).write_bytes(file.read(MAX_FILE_BYTES + 1))
                return _read_file(copy, keys, options)
        start = file.read(64)
    if start.startswith(b"PAR1"):
        with unreadable(path, "Parquet"), pyarrow.parquet.ParquetFile(path) as parquet:
            check_cells(parquet.metadata.num_rows, parquet.metadata.num_columns)
            (cells := parquet.read()).validate(full=True)
            return Table(_flattened(_from_arrow(cells)))
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, keys, options.get("sheet"))
    if kind := labelled_kind(path, start):
        return read_labelled(path, kind, options.get("encoding"))
    for sign, what in OTHER_FORMATS.items():
        if start.startswith(sign):
            raise ValueError(f"{path} is {what}")
    return read_text(path, keys, options.get("encoding"), options.get("delimiter"))
