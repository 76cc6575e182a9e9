"""One progress bar on a terminal, and a line now and then anywhere else."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from confounded_envs.support.alerts import OccasionalLines, progress_to


class _Bar(logging.Handler):
    """A fit cannot tell how much is left, so the bar pulses, beside the time so far and the step that is under way."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self.bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        self.task = self.bar.add_task("starting", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        self.bar.update(self.task, description=record.getMessage())


@contextmanager
def showing_progress() -> Iterator[None]:
    """The bar is gone when this ends, so print the result afterwards."""
    console = Console(stderr=True)
    if console.is_terminal:
        handler = _Bar(console)
        with handler.bar, progress_to(handler):
            yield
    else:
        with progress_to(OccasionalLines()):
            yield
