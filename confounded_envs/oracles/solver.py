"""What every exact method provides."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol


class NoExactValue(ValueError):
    """This value cannot be computed exactly for this environment."""


class Solution(NamedTuple):
    value: float
    policy: Any


class Solver(Protocol):
    def behavior(self) -> float: ...

    def oracle(self) -> Solution: ...

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution: ...
