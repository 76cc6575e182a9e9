"""The warnings and the news of progress that both packages give."""

from __future__ import annotations

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

FIRST_SECONDS = 5.0  # A shorter job says nothing.
LATER_SECONDS = 15.0
LOGGER = logging.getLogger("confounded_envs")


class DataWarning(UserWarning):
    """The data forced a stated fallback, or give a reason to doubt a result."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of refits, which would repeat those of the fit that the user asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


class OccasionalLines(logging.Handler):
    """Writes a line to standard error once a job has proved long, and then only now and then."""

    def __init__(self) -> None:
        super().__init__()
        self.due = time.monotonic() + FIRST_SECONDS

    def emit(self, record: logging.LogRecord) -> None:
        if (now := time.monotonic()) >= self.due:
            self.due = now + LATER_SECONDS
            print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def progress_to(handler: logging.Handler) -> Iterator[None]:
    level = LOGGER.level
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(handler)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


@contextmanager
def long_job() -> Iterator[None]:
    """Shows its progress, unless the logger ``confounded_envs`` has been given a level, or is being listened to."""
    if LOGGER.level or LOGGER.isEnabledFor(logging.INFO):
        yield
    else:
        with progress_to(OccasionalLines()):
            yield


def progress(message: str) -> None:
    """Say how a long job is going."""
    LOGGER.info(message)
