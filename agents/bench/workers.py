"""Runs happen in child processes, so that one that hangs or crashes can be ended without harm to the rest.

A child is reused until it fails. It has one BLAS thread on every engine, which also keeps results identical, and it
exits when its parent's pipe closes, so a killed parent leaves none behind.
"""

from __future__ import annotations

import contextlib
import json
import os
import platform
import queue
import subprocess
import sys
import threading
import traceback
import warnings
from collections import defaultdict
from importlib import metadata
from typing import IO, Any

from agents.bench.config import Run, resolve

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
LIBRARIES = ("confounded-envs", "gymnasium", "numpy", "scipy", "scikit-learn", "torch", "stable-baselines3")
START_SECONDS = 300
BOOT = "import json, sys; sys.path[:] = json.loads(sys.argv[1]); from agents.bench.workers import serve; serve()"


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


def serve() -> None:
    """The child's loop: a line of JSON in, a line out. An agent's own printing goes to standard error."""
    requests = _lines_of(os.fdopen(os.dup(0)), lambda: os._exit(0))
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    print(json.dumps(versions()), file=replies)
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


class Child:
    def __init__(self, paths: list[str]) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", BOOT, json.dumps([*sys.path, *paths])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1")},
            start_new_session=True,  # Ctrl-C is for the parent: here it would look like a failure of the agent.
        )
        assert self.process.stdout is not None
        self.replies = _lines_of(self.process.stdout, lambda: None)
        self.versions: dict[str, str] = {}

    def ask(self, run: Run, time_limit: float) -> dict[str, Any]:
        if not self.versions:
            if not (greeting := self.replies.get(timeout=START_SECONDS)):
                raise OSError("a worker process could not start")
            self.versions = json.loads(greeting)
        try:
            print(json.dumps(run), file=self.process.stdin, flush=True)
            reply = self.replies.get(timeout=time_limit)
        except queue.Empty:
            self.end()
            return {"status": "timeout", "error": f"no result within the time limit of {time_limit:g} s"}
        except BrokenPipeError:
            reply = ""
        if not reply:
            self.end()
            return {"status": "crashed", "error": f"the process ended with status {self.process.returncode}"}
        return json.loads(reply)

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()


_lock = threading.Lock()
_idle: dict[str, list[Child]] = defaultdict(list)
_started: dict[str, list[Child]] = defaultdict(list)
_closed: set[str] = set()


def perform(run: Run, session: str, paths: list[str], time_limit: float) -> dict[str, Any]:
    """Do one run in a child of this process, and return its record. ``paths`` are searched for a user's modules."""
    with _lock:
        if session in _closed:
            raise InterruptedError("the benchmark was stopped")
        if not _idle[session]:
            _started[session].append(Child(paths))
            _idle[session].append(_started[session][-1])
        child = _idle[session].pop()
    outcome = child.ask(run, time_limit)
    with _lock:
        if child.process.poll() is None:
            _idle[session].append(child)
    return {"run": run, **outcome, "versions": child.versions}


def end_session(session: str) -> None:
    with _lock:
        _closed.add(session)
        _idle.pop(session, None)
        children = _started.pop(session, [])
    for child in children:
        child.end()
