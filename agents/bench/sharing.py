"""Work that is done once for all the worker processes of a machine, such as collecting a cell's log.

Results wait in a private folder that lasts as long as one call of the runner. They are never saved files.
"""

from __future__ import annotations

import pickle
import sqlite3
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from agents.bench.config import digest
from agents.bench.user_code import Code, Files

MAX_BYTES = 2**29  # Past this, the oldest results are dropped. One that is needed is then made again.
WAIT_SECONDS = 1e6  # For another worker. The runner ends a wait that is too long.
Result = TypeVar("Result")


@dataclass
class Workplace:
    """What a worker process needs in order to share.

    Attributes:
        folder: where results wait.
        loaded: the user's modules that this process has loaded so far.
        announce: tells the runner that shared work starts or stops, so that no agent is charged for its time.
        depth: how many pieces of shared work are under way, one inside another.
    """

    folder: Path
    loaded: Code
    announce: Callable[[bool], None]
    depth: int = 0


@dataclass(frozen=True)
class Outcome:
    """A result holds only while the user's ``code`` is as it was."""

    result: Any
    warnings: list[str]
    code: Code


_workplace: Workplace | None = None


def join(workplace: Workplace) -> None:
    """For a worker process only."""
    global _workplace
    _workplace = workplace


def once(key: Any, compute: Callable[[], Result]) -> Result:
    """The result of ``compute``, which only the first worker to ask for this ``key`` calls. The key is plain JSON.

    Each caller gets a copy of its own, and the same warnings. Outside a worker, this just computes.
    """
    if _workplace is None:
        return compute()
    path = _workplace.folder / f"{digest(key)}.pickle"
    with _off_the_clock(_workplace), _locked(path.with_suffix(".lock")):
        outcome = _found(path) or _made(path, compute, _workplace.loaded)
    for message in outcome.warnings:
        warnings.warn(message, stacklevel=2)
    return outcome.result


def _found(path: Path) -> Outcome | None:
    try:
        outcome: Outcome = pickle.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    return None if Files().changed(outcome.code) else outcome


def _made(path: Path, compute: Callable[[], Any], loaded: Code) -> Outcome:
    with warnings.catch_warnings(record=True, action="default") as caught:
        result = compute()
    content = pickle.dumps(Outcome(result, [str(each.message) for each in caught or ()], loaded))
    _keep(path, content)
    return pickle.loads(content)


@contextmanager
def _off_the_clock(workplace: Workplace) -> Iterator[None]:
    workplace.depth += 1
    workplace.announce(True)
    try:
        yield
    finally:
        workplace.depth -= 1
        workplace.announce(workplace.depth > 0)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """SQLite's lock works on every platform, and is released if its process is killed."""
    with closing(sqlite3.connect(path, timeout=WAIT_SECONDS)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        yield


def _keep(path: Path, content: bytes) -> None:
    if len(content) > MAX_BYTES:
        return
    _make_room(path.parent, len(content))
    partial = path.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(path)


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
