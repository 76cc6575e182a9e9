"""How a long job is going, on standard error: a bar on a terminal, and a line now and then anywhere else."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

BAR_SECONDS = 0.5  # A shorter job shows no bar.
FIRST_SECONDS = 5.0  # A shorter job writes no line.
LATER_SECONDS = 15.0
LOGGER = logging.getLogger("confounded_envs")


class _Display:
    def __init__(self) -> None:
        # A terminal has room for one bar, so jobs in other threads write lines.
        self.takes_bar = sys.stderr.isatty() and threading.current_thread() is threading.main_thread()
        self.due = time.monotonic() + (BAR_SECONDS if self.takes_bar else FIRST_SECONDS)
        self.bar: Progress | None = None
        self.lock = threading.Lock()

    def show(self, message: str, done: float | None, total: int | None) -> None:
        now = time.monotonic()
        if now < self.due:
            return
        text = message if done is None else f"{message}: {int(done):,} of {total:,}"
        if LOGGER.isEnabledFor(logging.INFO) or not self.takes_bar:
            self.due = now + LATER_SECONDS
            self._write(text)
            return
        with self.lock:
            self.bar = self.bar or _started_bar()
            self.bar.tasks[0].total = total  # With none, the bar pulses.
            self.bar.update(self.bar.task_ids[0], description=text, completed=done or 0)

    def _write(self, text: str) -> None:
        if LOGGER.isEnabledFor(logging.INFO):
            LOGGER.info(text)
        else:
            print(text, file=sys.stderr, flush=True)


def _started_bar() -> Progress:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task("", total=None)
    bar.start()
    return bar


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def long_job() -> Iterator[None]:
    """Show what :func:`progress` is told, unless the logger ``confounded_envs`` has a level above INFO.

    A job within a job shares its display. The bar is gone when this ends, so print the result afterwards.
    """
    if _DISPLAY.get() or LOGGER.level > logging.INFO:
        yield
        return
    display = _Display()
    token = _DISPLAY.set(display)
    try:
        yield
    finally:
        _DISPLAY.reset(token)
        if display.bar:
            display.bar.stop()


def progress(message: str, done: float | None = None, total: int | None = None) -> None:
    """Say what the job is doing and, where it is known, how much of that is done."""
    if display := _DISPLAY.get():
        display.show(message, done, total)
