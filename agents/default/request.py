"""What the default is asked for."""

from __future__ import annotations

from dataclasses import dataclass

from agents.default.limits import Limits
from agents.default.users import Learner
from agents.identification.catalogue import Way
from agents.models.aim import Aim
from agents.regression.stand_in import Regressor


@dataclass(frozen=True)
class Request:
    """The arguments of :class:`SuperAgent`, checked, with what the data allow. ``way`` is ``None`` where O_0 serves."""

    way: Way | None
    aim: Aim
    limits: Limits
    confidence: float | None
    regressor: Regressor | None
    agents: tuple[Learner, ...]
