"""From CSV or TSV, in any encoding, to cells of text. Arrow reads a regular file, and Python's csv any other."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from confounded_envs.support import Array
from confounded_envs.tables.spelling import encoding_of
from confounded_envs.tables.table import FORMATS, HEADER_ROWS, Table, check_cells, find_header, is_filled, skipped_notes

DELIMITERS = ",;\t|"
BOMS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
CELLS_AT_ONCE = 200_000
MAX_COLUMNS = 100_000
DOS_END = b"\x1a"


@dataclass(frozen=True)
class Layout:
    """``spaced`` says that spaces come between a delimiter and an opening quotation mark."""

    delimiter: str
    spaced: bool
    header: list[str]
    header_line: int
    titles: int


def read_text(path: Path, keys: set[str], encoding: str | None, delimiter: str | None) -> Table:
    if delimiter is not None and len(delimiter := delimiter.replace("\\t", "\t")) != 1:
        raise ValueError(f"the delimiter must be one character, not {delimiter!r}")
    content = path.read_bytes()
    marked = content.startswith(BOMS)
    content, notes = _as_utf8(path, content, encoding)
    limit = csv.field_size_limit(2**26)
    try:
        layout = _layout(content, keys, delimiter)
        cells, lines = _regular_cells(content, layout) or _any_cells(content, layout)
    finally:
        csv.field_size_limit(limit)
    pa.default_memory_pool().release_unused()
    filled = _filled_rows(cells)
    if not filled.all():
        cells = cells.filter(filled)
    frame = cells.to_pandas(types_mapper=pd.ArrowDtype)
    frame.index = pd.Index(lines[filled])
    frame.columns = layout.header
    notes = skipped_notes("line", layout.titles, int((~filled).sum())) + notes
    return Table(frame, "line", layout.delimiter, notes, byte_order_mark=marked)


def _as_utf8(path: Path, content: bytes, named: str | None) -> tuple[bytes, list[str]]:
    encoding = named or encoding_of(content.removesuffix(DOS_END))
    if encoding is None or (b"\0" in content and not re.search("16|32", encoding)):
        raise ValueError(f"{path} is not a table: use {FORMATS}")
    if not named and encoding in ("ascii", "utf-8", "utf-8-sig") and not content.endswith(DOS_END):
        return content, []
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not {encoding} text: name its encoding, such as gbk or shift_jis") from error
    notes = [_code_page_note(path, content, text)] if not named and encoding == "cp1252" else []
    return text.removeprefix("\ufeff").rstrip("\x1a").encode(errors="replace"), notes


def _code_page_note(path: Path, content: bytes, text: str) -> str:
    """A file that is partly UTF-8 is refused, as one word in two encodings would be two categories."""
    if not content.decode(errors="ignore").isascii():
        line = content.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise ValueError(
            f"line {line} of {path} is not UTF-8: name the file's encoding, such as gbk or shift_jis. If the rest "
            "is UTF-8, correct that line"
        )
    start = next((found.start() for found in re.finditer(r"[^\x00-\x7f]", text)), 0)
    word = "".join(re.findall(r"\w*[^\x00-\x7f]\w*", text[max(start - 30, 0) : start + 30])[:1])
    return f"the file is not UTF-8, so it was read as Windows-1252: if {word!r} looks wrong, name its encoding"


def _rows(content: bytes, delimiter: str, spaced: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row, and the line on which it ends."""
    with io.TextIOWrapper(io.BytesIO(content), encoding="utf-8-sig", newline="") as text:
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=spaced)
        line = 0
        try:
            for row in reader:
                line = reader.line_num
                yield line, row
        except (csv.Error, UnicodeDecodeError) as error:
            raise ValueError(f"the text cannot be read after line {line}: {error}") from error


def _layout(content: bytes, keys: set[str], delimiter: str | None) -> Layout:
    def top_with(mark: str) -> tuple[bool, list[tuple[int, list[str]]]]:
        top = list(itertools.islice(_rows(content, mark, False), HEADER_ROWS))
        if mark == " " or any(re.match(' +"', cell) for _, row in top for cell in row):
            return True, list(itertools.islice(_rows(content, mark, True), HEADER_ROWS))
        return False, top

    tops = {mark: top_with(mark) for mark in delimiter or DELIMITERS}

    def score(mark: str) -> tuple[int, int]:
        return find_header([row for _, row in tops[mark][1]], keys)[0]

    is_named = delimiter is not None
    delimiter = max(tops, key=score)
    if not is_named and score(delimiter)[1] < 2:
        tops[" "] = top_with(" ")
        delimiter = " " if score(" ")[0] > max(score(delimiter)[0], 1) else delimiter
    spaced, top = tops[delimiter]
    rows = [row for _, row in top]
    if not any(map(is_filled, rows)):
        raise ValueError(f"the table is empty, or starts with more than {HEADER_ROWS} empty lines")
    place = find_header(rows, keys)[1]
    if len(rows[place]) > MAX_COLUMNS:
        raise ValueError(f"the table has {len(rows[place]):,} columns, and the limit is {MAX_COLUMNS:,}")
    return Layout(delimiter, spaced, rows[place], top[place][0], sum(map(is_filled, rows[:place])))


def _count(content: bytes, mark: str) -> int:
    """Several times faster than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(content, dtype=np.uint8) == ord(mark)))


def _regular_cells(content: bytes, layout: Layout) -> tuple[pa.Table, Array] | None:
    """The cells and their lines, if every line after the header is one whole row."""
    quotes = _count(content, '"')
    lines = _count(content, "\n") + (not content.endswith(b"\n"))
    if layout.spaced or quotes % 2 or not layout.delimiter.isascii():
        return None
    names = [str(i) for i in range(len(layout.header))]
    try:
        cells = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, skip_rows=layout.header_line, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=quotes > 0, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowException:
        return None
    if layout.header_line + len(cells) != lines:
        return None
    return cells, layout.header_line + 1 + np.arange(len(cells))


def _any_cells(content: bytes, layout: Layout) -> tuple[pa.Table, Array]:
    width = len(layout.header)
    named = max(i for i, cell in enumerate(layout.header) if cell.strip()) + 1
    rows = (each for each in _rows(content, layout.delimiter, layout.spaced) if each[0] > layout.header_line)
    schema = pa.schema([(str(i), pa.string()) for i in range(width)])
    unclosed = _count(content, '"') % 2
    batches = []
    lines = [layout.header_line]
    while some := list(itertools.islice(rows, CELLS_AT_ONCE // width + 1)):
        for line, row in some:
            if unclosed and line > lines[-1] + 1 and row[-1].endswith(("\n", "\r")):
                raise ValueError(f"a quotation mark after line {lines[-1]} is never closed")
            lines.append(line)
            if len(row) == width:
                continue
            if is_filled(row) and (len(row) < named or is_filled(row[width:])):
                raise ValueError(f"line {line} has {len(row)} cells, but the header has {width}: {row[:3]!s:.200}...")
            row[:] = row[:width] + [""] * (width - len(row))
        check_cells(len(lines), width)
        batches.append(pa.record_batch(list(zip(*(row for _, row in some), strict=True)), schema=schema))
    if unclosed and len(lines) > 1 and lines[-1] > lines[-2] + 1:
        raise ValueError(f"a quotation mark after line {lines[-2]} is never closed")
    return pa.Table.from_batches(batches, schema), np.array(lines[1:], dtype=np.int64)


def _filled_rows(cells: pa.Table) -> Array:
    filled = np.zeros(len(cells), dtype=bool)
    for column in cells.columns:
        if filled.all():
            break
        filled |= pc.not_equal(pc.utf8_trim_whitespace(column), "").to_numpy()
    return filled
