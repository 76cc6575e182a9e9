"""The warnings that both packages give.

``warnings.catch_warnings`` changes the filters of every thread, so warnings are held back by a context variable.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held back", default=None)


class DataWarning(UserWarning):
    """The data forced a stated fallback, or give a reason to doubt a result."""


def warn(message: str) -> None:
    held_back = _HELD_BACK.get()
    if held_back is None:
        warnings.warn(message, DataWarning, stacklevel=3)
    else:
        held_back.append(message)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Hold back this thread's warnings, such as those of refits, and yield the list that they go to."""
    messages: list[str] = []
    token = _HELD_BACK.set(messages)
    try:
        yield messages
    finally:
        _HELD_BACK.reset(token)
