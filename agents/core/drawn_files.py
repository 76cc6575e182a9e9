"""Files that hold a pilot's draws. Those cannot be made again, so nothing is written over them."""

from __future__ import annotations

import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from agents.core.record import PREFIX
from confounded_envs.support import PathLike
from confounded_envs.tables.read_cells import read_table

#: By role, the columns that a pilot writes.
COLUMNS = {"action": "action", "randomized": "drawn", "propensity": "propensity"}
RECORD = re.compile(rf"{PREFIX}\d+_".encode())
LARGEST_PILOT = 50 * 2**20  # Bytes. No more of a text file is searched for draws.


def refuse_replacing_draws(path: PathLike) -> None:
    if Path(path).is_file() and _is_pilot(Path(path)):
        raise ValueError(
            f"{path} holds a pilot's draws, which cannot be made again: choose another name. To read several batches, "
            "join their files"
        )


def _is_pilot(path: Path) -> bool:
    """By a record anywhere in it, even if it no longer reads as a table; or by the columns of a pilot with none."""
    text = text_of(path)
    if RECORD.search(text):
        return True
    if not all(name.encode() in text for name in COLUMNS.values()):
        return False
    try:
        table = read_table(path, COLUMNS.values(), {})
    except ValueError:
        return False
    return all(map(table.matches, COLUMNS.values()))


def text_of(path: Path) -> bytes:
    """Its plain letters and digits in lower case, in any encoding, and from every sheet of a workbook."""
    with open(path, "rb") as file:
        content = file.read(LARGEST_PILOT)
    with suppress(ValueError, zipfile.BadZipFile, zlib.error):  # A damaged file is searched as it is.
        if content.startswith((b"PAR1", b"$FL")):  # Parquet and SPSS pack their text.
            cells = read_table(path, (), {}).frame
            content = (cells.head(0).to_csv() + cells.select_dtypes(exclude="number").to_csv()).encode()
        elif content.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                content = b"".join(archive.read(name) for name in archive.namelist() if not name.endswith(".npy"))
    return content.replace(b"\0", b"").lower()
