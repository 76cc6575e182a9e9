"""The saved-file container: a zip of arrays and one JSON header, written atomically and read without pickle."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from confounded_envs.support.arrays import Array

PathLike: TypeAlias = str | os.PathLike[str]
MAX_UNPACKED_BYTES = 16 * 2**30


class Archive(NamedTuple):
    content: Any
    arrays: dict[str, Array]
    version: int


def check_writable(path: PathLike) -> None:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a file that replaces ``path`` only once it is complete."""
    check_writable(path)
    partial = Path(path).with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_archive(path: PathLike, kind: str, version: int, content: Any, arrays: dict[str, Array]) -> None:
    header = json.dumps({"kind": kind, "format_version": version, "content": content}).encode()
    members: dict[str, Any] = {"header": np.frombuffer(header, dtype=np.uint8), **arrays}
    with atomic_write(path) as file:
        np.savez_compressed(file, **members)


def read_archive(path: PathLike, kind: str, newest: int) -> Archive:
    with open(path, "rb") as file:
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        except Exception as error:
            raise ValueError(f"{path} is not a saved {kind}, or it is damaged") from error
        if size > MAX_UNPACKED_BYTES:
            raise OSError(f"{path} unpacks to {size / 2**30:.0f} GiB; the limit is {MAX_UNPACKED_BYTES >> 30} GiB")
        try:
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays.pop("header").tobytes())
            found = header["kind"]
            version = int(header["format_version"])
            content = header["content"]
        except Exception as error:  # zipfile, zlib, NumPy and json each have several ways to fail.
            raise ValueError(f"{path} is not a saved {kind}, or it is damaged") from error
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}")
    if version > newest:
        raise ValueError(f"{path} has format version {version}, and this release reads up to {newest}: upgrade it")
    return Archive(content, arrays, version)
