"""What the default is asked for."""

from __future__ import annotations

from dataclasses import dataclass

from agents.default.limits import Limits
from agents.default.users import Learner
from agents.identification.catalogue import PROXIES, WAYS, Way, allowed_ways, choose_way
from agents.identification.proxies.requirements import suits_operators
from agents.models.aim import Aim
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset


@dataclass(frozen=True)
class Request:
    """The arguments of :class:`SuperAgent`, checked, with what the data allow. ``way`` is ``None`` where O_0 serves."""

    way: Way | None
    aim: Aim
    limits: Limits
    confidence: float | None
    regressor: Regressor | None
    agents: tuple[Learner, ...]

    @property
    def way_name(self) -> str:
        """O_0 is a proxy too."""
        return (self.way or PROXIES).name

    def net_of_costs(self, data: Dataset) -> Dataset:
        """The rows that the way uses. Over several steps an action's cost is part of the reward."""
        data = self.way.part_of(data) if self.way else data
        if data.lengths.max() == 1 or not self.aim.costs:
            return data
        return data.replace(reward=data.reward - self.aim.costs.action[data.action])


def way_for(data: Dataset, sensitivity: float | None) -> Way | None:
    """The paper's algorithms also take exact frequencies, and O_0 in place of Z, which no way does."""
    if sensitivity is not None and data.lengths.max() > 1:
        raise ValueError(f"sensitivity is for one decision, and these episodes have up to {data.lengths.max()} steps")
    if sensitivity is None and not allowed_ways(data):
        if PROXIES.has_roles(data) and data.advised.all():
            return PROXIES
        other_roles = any(way.has_roles(data) for way in WAYS.values())
        has_o0_for_z = data.w.size and data.o0.size and data.advised.all()
        if has_o0_for_z or (suits_operators(data) and not other_roles):
            return None
    return choose_way(data, sensitivity)
