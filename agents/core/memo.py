"""Methods that work out each answer once. A report's policies and plots ask a model the same questions."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from agents.core.inputs import Rows
from confounded_envs.support import Array

MAX_KEPT = 400_000  # Numbers in one answer. Larger ones would cost too much memory.
Fitted = TypeVar("Fitted")
Answer = TypeVar("Answer", Array, tuple[Array, ...])


def memoised(fitted: Fitted, *methods: str) -> Fitted:
    """A copy that cannot be saved. The methods take arrays or :class:`Rows`."""
    twin = copy.copy(fitted)
    vars(twin).update({name: _once(getattr(fitted, name)) for name in methods})
    return twin


def _once(method: Callable[..., Answer]) -> Callable[..., Answer]:
    answers: dict[bytes, Answer] = {}

    def answer(*arguments: Array | Rows) -> Answer:
        digest = hashlib.sha256()
        for argument in arguments:
            for array in _arrays_of(argument):
                digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        if (key := digest.digest()) in answers:
            return copy.deepcopy(answers[key])
        if np.size(found := method(*arguments)) <= MAX_KEPT:
            answers[key] = copy.deepcopy(found)
        return found

    return answer


def _arrays_of(argument: Array | Rows) -> list[Array]:
    return [argument.state, argument.z, argument.advice, argument.action] if isinstance(argument, Rows) else [argument]
