"""The saved-file container: a zip of arrays and one JSON header, written atomically and read without pickle."""

from __future__ import annotations

import json
import os
import shutil
import stat
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a file that replaces ``path`` only once it is complete.

    As with ``open``, a link is followed, a file keeps its permissions, and a pipe or a device is written to directly.
    """
    check_writable(path)
    is_stream = os.path.exists(path) and not os.path.isfile(path)
    try:
        with open(path, "wb") if is_stream else _replacing(Path(os.path.realpath(path))) as file:
            yield file
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    is_new = not path.exists()
    mode = 0o666 if is_new else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not is_new:
            _copy_access(path, partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(source: Path, target: Path) -> None:
    """Only root may give a file away, and only a group's member may give it to that group."""
    before = source.stat()
    if os.name == "posix":
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(target, owner, group)
    if target.stat().st_gid == before.st_gid:
        shutil.copystat(source, target)  # With the mode, it copies an access control list and the times.
        os.utime(target)
    else:
        target.chmod(before.st_mode & stat.S_IRWXU)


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
