"""The default bridge."""

from __future__ import annotations

from agents.bridges.candidates import flexible_trials, linear_bases, rich_basis
from agents.bridges.features import Basis
from agents.bridges.minmax import Attempt, MinMaxBridge
from agents.bridges.ridge import PENALTIES, TREND_PENALTY, Trial
from confounded_envs._common import Array


class AutoBridge(MinMaxBridge):
    """Chooses among linear, polynomial, spline, cell and kernel bridges, and their penalties, on held-out rows.

    It keeps the linear bridge unless another is clearly better. ``selection_`` lists what was tried; see
    :class:`MinMaxBridge`. Neural bridges are not tried, so the result does not depend on whether torch is installed.
    """

    _evidence = 1.5

    def __init__(self, folds: int = 5, seed: int | None = 0) -> None:
        self.folds, self.seed = folds, seed

    def _judge(self, instruments: Array) -> Basis:
        return rich_basis(instruments)

    def _trials(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Trial]:
        linear = [
            attempt(basis, Basis(basis.name, judge.scaling.bent(basis.scaling.knee)), [TREND_PENALTY])
            for basis in linear_bases(X)
        ]
        return linear + flexible_trials(X, lambda basis: attempt(basis, judge, PENALTIES))
