"""What is asked of a valuation: its options, and the policies that must be refitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from agents.core.costs import Costs
from agents.evaluation.methods import METHODS
from confounded_envs import Dataset
from confounded_envs.support import check_choice, check_int, check_range, quietly


@dataclass(frozen=True)
class Options:
    """The arguments of :func:`estimate_value` that say how to value, and the costs to charge."""

    level: float = 0.95
    method: str = "auto"
    bridge: Any = None
    folds: int | None = None
    seed: int | None = 0
    sensitivity: float | None = None
    costs: Costs | None = None

    def __post_init__(self) -> None:
        check_range("level", self.level, 0.01, 0.999999)
        check_choice("method", self.method, METHODS)
        if self.folds is not None:
            check_int("folds", self.folds, 2, 100)


@dataclass(frozen=True)
class Refit:
    """A policy that is learned anew for each fold.

    If the value comes by the method ``shares``, then ``from_shared`` learns it from the fold's own fit: a model for one
    step, and a design with its log for several.
    """

    from_data: Callable[[Dataset], Any]
    shares: str | None = None
    from_shared: Callable[[Dataset, Any], Any] | None = None

    def __call__(self, training: Dataset, method: str | None = None, shared: Any = None) -> Any:
        with quietly():
            if self.from_shared and method == self.shares:
                return self.from_shared(training, shared)
            return self.from_data(training)
