"""Brings what every agent holds in format versions 1 to 4 to today's form."""

from collections.abc import Callable
from functools import partial

from agents.core.ranges import Ranges
from agents.core.record import digest
from agents.core.saving import State

AGENTS = (
    "BehaviorCloning",
    "ConservativeFQI",
    "FollowRecommendation",
    "LatentClassAgent",
    "NaiveFQI",
    "OfflineDQN",
    "OperatorPlanner",
    "ProximalBandit",
    "ProximalFQI",
    "ProximalHistoryFQI",
    "ProxyAdjustedFQI",
    "RandomPolicy",
    "SuperAgent",
    "WorldModelAgent",
)


def _agent(name: str, state: State) -> State:
    """Its identity is the short one that its pilots' records already have, which another policy may share."""
    if "fingerprint_" not in state:
        return state
    limits = [state.get("depth"), state.get("budget"), state.get("confidence"), state.get("seed", 0)]
    identity = digest(repr((name, state["fingerprint_"].total, [x and float(x) for x in limits])), 4)
    schema = state["schema_"]
    return state | {"identity_": identity, "had_adviser_": schema.randomized is not True or bool(schema.recommendation)}


def _ranges(state: State) -> State:
    """Only the extremes were stored, so each tail is taken to be as long as it can be."""
    least = state["low"]
    most = state["high"]
    return vars(Ranges.around(least, most, lower=most, upper=least))


CHANGES: dict[str, Callable[[State], State]] = {name: partial(_agent, name) for name in AGENTS} | {"Ranges": _ranges}
