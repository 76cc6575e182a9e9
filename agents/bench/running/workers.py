"""Runs happen in worker processes, so that one that hangs or crashes can be ended without harm to the rest.

A worker is reused until it hangs or crashes, but only for runs that name the same modules, so that what it has loaded
is theirs. It has one BLAS thread on every engine, which also keeps results identical.
"""

from __future__ import annotations

import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import pebble
import psutil
from joblib.externals.loky.backend.context import LokyContext

from agents.bench.records import Record, Run
from agents.bench.running import in_worker, reaper
from agents.bench.running.user_code import named_modules, noted_code

#: JAX reads NPROC.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NPROC")
SHARED_SECONDS = 1200  # A run's shared work may take this much longer than its time limit.
Result = TypeVar("Result")


class Worker:
    """A pool of one process, with its reaper.

    loky starts it as a new interpreter. ``spawn`` would run the user's script again, and in a fork OpenMP can hang.
    """

    def __init__(self, modules: list[str], shared_folder: Path) -> None:
        self.modules = modules
        self.mark = uuid.uuid4().hex
        self.journal = shared_folder / f"{self.mark}.code"
        context = LokyContext()
        variables = dict.fromkeys(THREAD_VARIABLES, "1") | {reaper.MARK_VARIABLE: self.mark}
        context.Process = partial(context.Process, env=variables)
        self.pool = pebble.ProcessPool(1, context=context)
        self.pid: int | None = None
        self.versions: dict[str, str] = {}
        self.reaper: subprocess.Popen[bytes] | None = None
        self.task: Future = Future()
        self.has_ended = False
        self.lock = threading.Lock()  # Another thread may end it at any time.

    def start(self, paths: list[str]) -> None:
        try:
            self.pid, self.versions = self._call(partial(in_worker.start, paths, self.modules, self.journal), None)
        except (pebble.ProcessExpired, BrokenExecutor) as error:
            raise OSError("a worker process could not start") from error
        command = [sys.executable, "-P", reaper.__file__, str(self.pid), self.mark, str(self.journal.parent)]
        with self.lock:
            if not self.has_ended:
                self.reaper = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)

    def perform(self, run: Run, time_limit: float) -> Record:
        shared_limit = time_limit + SHARED_SECONDS
        record = self._attempt(in_worker.prepare, run, shared_limit, "the environment gave no log or reference values")
        warnings = set(record.warnings)
        if record.status == "ok":
            record = self._attempt(in_worker.finish, run, time_limit, "no result")
        warnings.update(record.warnings)
        return replace(record, warnings=sorted(warnings), versions=self.versions, code=noted_code(self.journal))

    def _attempt(self, step: Callable[[Run], Record], run: Run, seconds: float, if_late: str) -> Record:
        try:
            return self._call(partial(step, run), seconds)
        except TimeoutError:
            failure = Record(run=run, status="timeout", error=f"{if_late} within the time limit of {seconds:g} s")
        except pebble.ProcessExpired as error:
            failure = Record(run=run, status="crashed", error=f"the process ended with status {error.exitcode}")
        except BrokenExecutor:  # It ended before the pool heard that it had taken the run.
            failure = Record(run=run, status="crashed", error="the process ended at once")
        self.end()
        return failure

    def _call(self, function: Callable[[], Result], seconds: float | None) -> Result:
        with self.lock:
            self.task = self.pool.schedule(function, timeout=seconds)
        while not self.task.done():
            was_gone = self.pid is not None and not psutil.pid_exists(self.pid)
            try:
                self.task.exception(timeout=1)
            except TimeoutError:
                if was_gone:  # pebble takes status 0 for a planned exit, and would wait out the time limit.
                    raise pebble.ProcessExpired("it exited", code=0) from None
        return self.task.result()

    def end(self) -> None:
        with self.lock:
            if self.has_ended:
                return
            self.has_ended = True
            self.pool.stop()
            self.task.cancel()
            if self.reaper:
                self.reaper.communicate(b"end")
            self.pool.join()


class Workers:
    """One process's workers, for one call of the runner. Each thread that calls ``perform`` takes one.

    Args:
        session: a random name for that call. A machine's workers share their work in a temporary folder of that name.
        paths: where to look for the user's modules.
    """

    def __init__(self, session: str, paths: list[str]) -> None:
        self.shared_folder = Path(tempfile.gettempdir(), f"superrl-{session}")
        self.paths = paths
        self.started: list[Worker] = []
        self.idle: list[Worker] = []
        self.is_closed = False
        self.lock = threading.Lock()

    def perform(self, run: Run, time_limit: float) -> Record:
        worker = self._take(named_modules(run))
        if worker.pid is None:
            worker.start(self.paths)
        record = worker.perform(run, time_limit)
        with self.lock:
            if not worker.has_ended:
                self.idle.append(worker)
        return record

    def _take(self, modules: list[str]) -> Worker:
        with self.lock:
            if self.is_closed:
                raise InterruptedError("the benchmark was stopped")
            while self.idle:
                worker = self.idle.pop()
                if worker.modules == modules:
                    return worker
                worker.end()
            # A daemon, such as Dask's worker, may have no children lest they outlive it. The reapers see to that.
            multiprocessing.current_process().daemon = False
            self.shared_folder.mkdir(mode=0o700, exist_ok=True)
            self.started.append(Worker(modules, self.shared_folder))
            return self.started[-1]

    def close(self) -> None:
        with self.lock:
            self.is_closed = True
        for worker in self.started:
            worker.end()
        shutil.rmtree(self.shared_folder, ignore_errors=True)
