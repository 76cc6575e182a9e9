"""What actions and overrides cost, in units of the reward."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from confounded_envs.data.schema import Label
from confounded_envs.support import Array, check_range
from confounded_envs.tables.spelling import find_labels


@saveable
@dataclass(frozen=True)
class Costs:
    action: Array
    override: float

    @classmethod
    def of(cls, labels: Sequence[Label], action_costs: Mapping[Label, float] | None, override_cost: float) -> Costs:
        check_range("override_cost", override_cost, 0, 1e150)
        if not isinstance(action_costs, (Mapping, type(None))):
            raise ValueError(f"action_costs takes a dictionary from actions to costs, not {action_costs!r}")
        costs = np.zeros(len(labels))
        given = dict(action_costs or {})
        for place, (label, cost) in zip(find_labels(list(given), labels), given.items(), strict=True):
            if place < 0:
                raise ValueError(f"action_costs names {label!r}, which is not one of the actions {list(labels)}")
            check_range(f"the cost of {label!r}", cost, -1e150, 1e150)
            costs[place] = cost
        return cls(costs, float(override_cost))

    def __bool__(self) -> bool:
        return bool(self.override or self.action.any())

    def given(self, advice: Array) -> Array:
        """(rows, actions)."""
        return self.action + self.of_overriding(advice)

    def of_overriding(self, advice: Array) -> Array:
        """(rows, actions), without the actions' own costs."""
        return self.override * (advice[:, None] != np.arange(len(self.action)))
