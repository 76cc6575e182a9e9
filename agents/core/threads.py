"""Independent fits, side by side where there are cores for them."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import joblib
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
LEAST_ROWS = 4000  # On fewer, the time goes to the interpreter, which threads share.
MAX_THREADS = 5


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item], rows: int) -> list[Result]:
    """``OMP_NUM_THREADS`` limits the threads. Each shares the caller's progress display and its quiet."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(int(limit) if limit.isdigit() else joblib.cpu_count(), len(items), MAX_THREADS)
    if threads < 2 or rows < LEAST_ROWS:
        return [function(item) for item in items]
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(copy_context().run, function, item) for item in items]
        return [each.result() for each in running]
