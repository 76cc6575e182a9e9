"""What is asked of a valuation: its options, and the policies that must be refitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from agents.core.costs import Costs
from agents.evaluation.estimators import ESTIMATORS
from agents.identification.catalogue import WAYS
from agents.identification.scores import EffectModel
from agents.models.evidence import Evidence
from agents.paper.bridges.base import Bridge
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import check_choice, check_int, check_range, quietly

METHODS = ("auto", *WAYS, "bounds", *ESTIMATORS)


@dataclass(frozen=True)
class Options:
    """The arguments of :func:`estimate_value` that say how to value, and the costs to charge."""

    level: float = 0.95
    method: str = "auto"
    bridge: Bridge | None = None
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

    For one step, if the value comes by the method ``shares``, then ``from_model`` learns it from the fold's own model.
    For several, ``from_evidence`` learns it with the fold's own fits, and it is then known what the policy ``reads``.
    ``saved`` is the policy itself, if it has been fitted.
    """

    from_data: Callable[[Dataset], PolicyLike]
    shares: str | None = None
    from_model: Callable[[Dataset, EffectModel], PolicyLike] | None = None
    from_evidence: Callable[[Evidence], PolicyLike] | None = None
    reads: frozenset[str] | None = None
    saved: PolicyLike | None = None

    def __call__(self, training: Dataset, method: str | None = None, model: EffectModel | None = None) -> PolicyLike:
        with quietly():
            if self.from_model and model and method == self.shares:
                return self.from_model(training, model)
            return self.from_data(training)

    def on(self, training: Evidence) -> PolicyLike:
        with quietly():
            return self.from_evidence(training) if self.from_evidence else self.from_data(training.data)
