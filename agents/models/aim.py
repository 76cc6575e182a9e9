"""What a plan is for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.core.costs import Costs


class Aim(NamedTuple):
    """What a policy may read, and what it pays. Equal aims share their fits.

    Over several steps the actions' costs are already taken off the rewards.
    """

    action_costs: tuple[float, ...]
    override_cost: float = 0.0
    reads_advice: bool = True
    use_z: bool = True
    discount: float = 1.0

    @property
    def costs(self) -> Costs:
        return Costs(np.array(self.action_costs), self.override_cost)
