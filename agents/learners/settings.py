"""The arguments that :class:`SuperAgent` and its default learner for one step share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from agents.core.costs import Costs
from agents.learners.agent import Agent
from confounded_envs import Dataset


class Configured(Agent):
    # A policy saved before these arguments existed takes them from here.
    sensitivity: float | None = None
    depth: int | None = None
    budget: float | None = None
    override_cost: float = 0.0
    action_costs: Mapping[Any, float] | None = None

    _takes_weights = _takes_unadvised = True

    def __init__(
        self,
        use_recommendation: bool = True,
        use_z: bool = True,
        confidence: float | None = None,
        seed: int | None = 0,
        *,
        sensitivity: float | None = None,
        depth: int | None = None,
        budget: float | None = None,
        override_cost: float = 0.0,
        action_costs: Mapping[Any, float] | None = None,
    ) -> None:
        self.use_recommendation, self.use_z, self.confidence, self.seed = use_recommendation, use_z, confidence, seed
        self.sensitivity, self.depth, self.budget = sensitivity, depth, budget
        self.override_cost, self.action_costs = override_cost, action_costs

    def _one_step_settings(self) -> list[str]:
        """Those given that only the default learner for one step offers."""
        given = [name for name in ("sensitivity", "depth", "budget") if getattr(self, name) is not None]
        return [*given, "override_cost"] if self.override_cost else given

    def _costs(self, data: Dataset) -> Costs:
        return Costs.of(data.schema.labels, self.action_costs, self.override_cost)
