"""Work on many rows a piece at a time, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from confounded_envs.support import Array


def chunks(n: int, size: int = 4096) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, max(n, 1), size))


def in_parts(function: Callable[[Array], Iterable[Array]], index: Array) -> list[Array]:
    """The arrays that ``function`` gives for these rows, worked out in bounded memory."""
    parts = [function(index[part]) for part in chunks(len(index), 8192)]
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
