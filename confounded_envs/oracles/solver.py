"""What every exact method provides."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from confounded_envs.rollouts.policy import Actor
from confounded_envs.wrappers.snapshot import library_of


class NoExactValue(ValueError):
    """This value cannot be computed exactly for this environment."""


def is_redefined(kind: type) -> bool:
    """Whether a user's subclass has dynamics of its own, which a solver of its base would not see."""
    return library_of(kind) is None and not {"reset", "step", "is_terminal"}.isdisjoint(vars(kind))


class Solution(NamedTuple):
    value: float
    policy: Actor


class Solver(Protocol):
    def behavior(self) -> float: ...

    def oracle(self) -> Solution: ...

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution: ...
