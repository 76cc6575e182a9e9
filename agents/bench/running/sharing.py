"""Work that is done once for all the worker processes of a machine, such as collecting a cell's log.

Results wait in a private folder that lasts as long as one call of the runner. They are never saved files.
"""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from filelock import FileLock

from agents.bench.records import Code, digest
from agents.bench.running.user_code import ModuleFiles, noted_code

MAX_BYTES = 2**29  # Past this, the oldest results are dropped. One that is needed is then made again.
Result = TypeVar("Result")

_journal: Path | None = None


@dataclass(frozen=True)
class SharedWork(Generic[Result]):
    """It holds only while the user's ``code`` is as it was."""

    result: Result
    warnings: list[str]
    code: Code


def join(journal: Path) -> None:
    """For a worker process only: share work in the folder of its journal of the user's code."""
    global _journal
    _journal = journal


def once(key: object, compute: Callable[[], Result]) -> Result:
    """The result of ``compute``, which only the first worker to ask for this ``key`` calls. The key is plain JSON.

    Each caller gets a copy of its own, and the same warnings. Outside a worker, this just computes.
    """
    if _journal is None:
        return compute()
    path = _journal.with_name(f"{digest(key)}.pickle")
    with FileLock(path.with_suffix(".lock")):
        work = _found(path) or _done(path, compute, _journal)
    for message in work.warnings:
        warnings.warn(message, stacklevel=2)
    return work.result


def _found(path: Path) -> SharedWork | None:
    try:
        work: SharedWork = pickle.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    return None if ModuleFiles().changed(work.code) else work


def _done(path: Path, compute: Callable[[], Result], journal: Path) -> SharedWork[Result]:
    with warnings.catch_warnings(record=True, action="default") as caught:
        result = compute()
    content = pickle.dumps(SharedWork(result, [str(each.message) for each in caught or ()], noted_code(journal)))
    if len(content) <= MAX_BYTES:
        _make_room(path.parent, len(content))
        path.with_suffix(".partial").write_bytes(content)
        path.with_suffix(".partial").replace(path)
    return pickle.loads(content)


def _make_room(folder: Path, needed: int) -> None:
    files = {}
    for path in folder.glob("*.pickle"):
        with suppress(FileNotFoundError):  # Another worker is making room too.
            files[path] = path.stat()
    excess = sum(file.st_size for file in files.values()) + needed - MAX_BYTES
    for path in sorted(files, key=lambda path: files[path].st_mtime):
        if excess <= 0:
            break
        excess -= files[path].st_size
        path.unlink(missing_ok=True)
