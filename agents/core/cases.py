"""Decisions to be weighed: the current step of some histories, or every row of a log."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from agents.core.inputs import Rows
from confounded_envs import Dataset, History
from confounded_envs.support import Array

Result = TypeVar("Result")


class Cases:
    """Several proposals often read the same cases through the same model, so each answer is kept."""

    def __init__(self, source: History | Dataset) -> None:
        self.source = source
        self.allowed = source.allowed
        self._answers: dict[tuple[int, ...], tuple[Any, object]] = {}

    @cached_property
    def rows(self) -> Rows:
        if isinstance(self.source, History):
            return Rows.facing(self.source)
        return replace(Rows.of(self.source), action=self.source.recommendation)

    @property
    def t(self) -> Array:
        return np.broadcast_to(self.source.t, len(self.rows))

    def once(self, function: Callable[..., Result], *arguments: object) -> Result:
        """``function(self, *arguments)``, worked out once for these very objects."""
        key = tuple(map(id, (function, *arguments)))
        if key not in self._answers:
            self._answers[key] = function(self, *arguments), arguments
        return self._answers[key][0]

    def by_step(self, function: Callable[[History], Array]) -> Array:
        """A row of the function's answer for each case."""
        if isinstance(self.source, History):
            return function(self.source)
        steps = range(self.source.lengths.max())
        answers = np.concatenate([function(self.source.history(t)) for t in steps])
        return answers[np.argsort(np.concatenate([self.source.rows_at(t) for t in steps]))]
