"""The warning that both packages give."""

from __future__ import annotations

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
