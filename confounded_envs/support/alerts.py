"""The warnings and the news of progress that both packages give."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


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


def progress(message: str) -> None:
    """Say how a long job is going. ``superrl`` prints it, and a program can listen to this logger."""
    logging.getLogger("confounded_envs").info(message)
