"""Independent fits, side by side where there are cores for them."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from typing import TypeVar

import joblib
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
LEAST_ROWS = 4000  # On fewer, the time goes to the interpreter, which threads share.
MAX_THREADS = 5
#: One for each ``side_by_side`` that this thread works for. It is set once that call wants no more results.
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


class _OneBlasThread:
    """BLAS has one limit for the whole process. So the first fit to come sets it, and the last to go restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.fits = 0
        self.limit = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.fits:
                self.limit.enter_context(threadpool_limits(1, "blas"))
            self.fits += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.fits -= 1
            if not self.fits:
                self.limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()
if sys.platform != "win32":
    _lock = _ONE_BLAS_THREAD.lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread. Long work calls this now and then, so that the other threads end too."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item], rows: int) -> list[Result]:
    """``OMP_NUM_THREADS`` limits the threads. The calls must not share a random generator."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(int(limit) if limit.isdigit() else joblib.cpu_count(), len(items), MAX_THREADS)
    if threads < 2 or rows < LEAST_ROWS:
        return [function(item) for item in items]
    abandoned = threading.Event()

    def work(item: Item) -> Result:
        _ABANDONED.set((*_ABANDONED.get(), abandoned))
        stop_if_abandoned()
        return function(item)

    with _ONE_BLAS_THREAD, ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
            return [future.result() for future in futures]
        finally:
            abandoned.set()
