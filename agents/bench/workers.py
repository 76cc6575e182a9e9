"""Runs happen in child processes, so that one that hangs or crashes can be ended without harm to the rest.

A child is reused until it fails, but only for runs that name the same modules, so that what it has loaded is theirs. It
has one BLAS thread on every engine, which also keeps results identical. It ends with all that it has started. A guard
beside it sees to that if the parent is killed, even while the child is stuck in compiled code.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import platform
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import uuid
import warnings
from collections import defaultdict
from importlib import metadata
from pathlib import Path
from typing import IO, Any

from agents.bench import sharing
from agents.bench.config import Run
from agents.bench.seeding import GlobalSeed
from agents.bench.specs import resolve
from agents.bench.user_code import Code, named_modules, watch_imports

#: JAX reads NPROC.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NPROC")
LIBRARIES = (
    "confounded-envs",
    "gymnasium",
    "numpy",
    "scipy",
    "scikit-learn",
    "lightgbm",
    "jax",
    "torch",
    "stable-baselines3",
)
START_SECONDS = 300
SHARED_SECONDS = 300  # For a piece of the work that agents share, unless the time limit is longer.
#: The guard waits for the parent's end of a pipe to close. It then ends its own process group and, on Linux, those
#: descendants of the child that left the group, which it knows by a variable that they inherited. A parent that
#: closed the pipe without a word was killed, so the guard deletes the shared folder for it.
BOOT = """
import contextlib, glob, json, os, shutil, signal, sys
paths, named, shared, lifeline = json.loads(sys.argv[1])
if lifeline is not None and not os.fork():
    os.close(0), os.close(1), os.close(2)
    orphaned = not os.read(lifeline, 1)
    mark = ("SUPERRL_WORKER=" + os.environ["SUPERRL_WORKER"]).encode()
    for path in glob.glob("/proc/[0-9]*/environ"):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            if mark in file.read() and int(path.split("/")[2]) != os.getpid():
                os.kill(int(path.split("/")[2]), signal.SIGKILL)
    if orphaned:
        shutil.rmtree(shared, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)
sys.path[:] = paths
from agents.bench.workers import serve
serve(named, shared)
"""


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _lines_of(stream: IO[str], at_end: Any) -> queue.SimpleQueue[str]:
    """Read a stream in the background. At its end, queue an empty line and call ``at_end``."""
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read() -> None:
        with stream:
            for line in stream:
                lines.put(line)
        lines.put("")
        at_end()

    threading.Thread(target=read, daemon=True).start()
    return lines


def serve(named: list[str], shared: str) -> None:
    """The child's loop: a line of JSON in, a line out. An agent's own printing goes to standard error."""
    requests = _lines_of(os.fdopen(os.dup(0)), lambda: os._exit(0))
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    logging.getLogger("confounded_envs").setLevel(logging.WARNING)  # The parent shows the progress.
    print(json.dumps(versions()), file=replies)
    own = os.getpid()
    loaded: Code = {}

    def tell(message: dict[str, Any]) -> None:
        if os.getpid() == own:
            replies.write(json.dumps(message) + "\n")

    def report(code: Code) -> None:
        loaded.update(code)
        tell({"code": code})

    sharing.join(sharing.Workplace(Path(shared), loaded, lambda busy: tell({"sharing": busy})))
    watch_imports(named, report, GlobalSeed.loaded)
    while line := requests.get():
        run = json.loads(line)
        with warnings.catch_warnings(record=True, action="default") as caught:
            try:
                reply = {"status": "ok", **resolve(run["call"])(run)}
            except BaseException as error:
                reply = {
                    "status": "error",
                    "error": f"{type(error).__name__}: {error}",
                    "traceback": traceback.format_exc(),
                }
        print(json.dumps({**reply, "warnings": sorted({str(each.message) for each in caught or ()})}), file=replies)


class Clock:
    """A run's time limit. Work that all agents share has a limit of its own, and is charged to none of them."""

    def __init__(self, time_limit: float) -> None:
        self.time_limit = time_limit
        self.shared_limit = max(time_limit, SHARED_SECONDS)
        self.deadline = time.monotonic() + time_limit
        self.paused_at: float | None = None

    def switch(self, sharing: bool) -> None:
        now = time.monotonic()
        if self.paused_at is not None:
            self.deadline += now - self.paused_at
        self.paused_at = now if sharing else None

    def left(self) -> float:
        deadline = self.deadline if self.paused_at is None else self.paused_at + self.shared_limit
        return deadline - time.monotonic()

    def complaint(self) -> str:
        if self.paused_at is None:
            return f"no result within the time limit of {self.time_limit:g} s"
        return f"the environment gave no log or reference values within {self.shared_limit:g} s"


class Child:
    def __init__(self, paths: list[str], named: list[str], shared: Path) -> None:
        self.named = named
        guard_end, self.lifeline = os.pipe()
        posix = os.name == "posix"
        arguments = [[*sys.path, *paths], named, str(shared), guard_end if posix else None]
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", BOOT, json.dumps(arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1"), "SUPERRL_WORKER": uuid.uuid4().hex},
            pass_fds=[guard_end] if posix else [],
            start_new_session=True,  # Ctrl-C is for the parent: here it would look like a failure of the agent.
        )
        os.close(guard_end)
        assert self.process.stdout is not None
        self.replies = _lines_of(self.process.stdout, lambda: None)
        self.versions: dict[str, str] = {}
        self.code: Code = {}
        self.ending = threading.Lock()

    def ask(self, run: Run, time_limit: float) -> dict[str, Any]:
        if not self.versions:
            if not (greeting := self.replies.get(timeout=START_SECONDS)):
                raise OSError("a worker process could not start")
            self.versions = json.loads(greeting)
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(run), file=self.process.stdin, flush=True)
        clock = Clock(time_limit)
        while (left := clock.left()) > 0:
            try:
                line = self.replies.get(timeout=min(left, 0.5))
            except queue.Empty:
                if self.process.poll() is None:
                    continue
                line = ""  # What it started may still hold its pipe open.
            if not line:
                self.end()
                return {"status": "crashed", "error": f"the process ended with status {self.process.returncode}"}
            if "status" in (reply := json.loads(line)):
                return reply
            if "sharing" in reply:
                clock.switch(reply["sharing"])
            else:
                self.code |= reply["code"]
        self.end()
        return {"status": "timeout", "error": clock.complaint()}

    def end(self) -> None:
        if not self.ending.acquire(blocking=False):
            self.process.wait()
            return
        with contextlib.suppress(OSError):  # There may be no guard.
            os.write(self.lifeline, b".")
        os.close(self.lifeline)
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()


_lock = threading.Lock()
_idle: dict[str, list[Child]] = defaultdict(list)
_started: dict[str, list[Child]] = defaultdict(list)
_closed: set[str] = set()


def _shared_folder(session: str) -> Path:
    """The same for all of a machine's workers. A session's name is random, so nobody else can have made it."""
    return Path(tempfile.gettempdir(), f"superrl-{session}")


def perform(run: Run, session: str, paths: list[str], time_limit: float) -> dict[str, Any]:
    """Do one run in a child of this process, and return its record. ``paths`` are searched for a user's modules."""
    with _lock:
        if session in _closed:
            raise InterruptedError("the benchmark was stopped")
        named = named_modules(run)
        for other in [child for child in _idle[session] if child.named != named]:
            _idle[session].remove(other)
            other.end()
        if not _idle[session]:
            _shared_folder(session).mkdir(mode=0o700, exist_ok=True)
            _started[session].append(Child(paths, named, _shared_folder(session)))
            _idle[session].append(_started[session][-1])
        child = _idle[session].pop()
    outcome = child.ask(run, time_limit)
    with _lock:
        if child.process.poll() is None:
            _idle[session].append(child)
    return {"run": run, **outcome, "versions": child.versions, "code": dict(child.code)}


def end_session(session: str) -> None:
    with _lock:
        _closed.add(session)
        _idle.pop(session, None)
        children = _started.pop(session, [])
    for child in children:
        child.end()
    shutil.rmtree(_shared_folder(session), ignore_errors=True)
