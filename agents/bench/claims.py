"""The gain over the expert that an agent claims from its log alone."""

from __future__ import annotations

from agents.bench.records import Json
from agents.core.errors import NotApplicable
from agents.default.super_agent import SuperAgent
from agents.default.world_agent import WorldModelAgent
from agents.reports.estimate import estimate_value
from confounded_envs import Dataset
from confounded_envs.support import warn


def claim_of(agent: object, data: Dataset) -> Json | None:
    """Its ``value``, ``low``, ``high`` and ``trusted``, or ``None`` for an agent that makes no claims.

    A claim that is withheld has only ``trusted``, which is false.
    """
    if hasattr(agent, "claimed_gain"):
        gain = agent.claimed_gain(data)
        return {"trusted": False} if gain is None else _as_json(gain, getattr(gain, "trusted", True))
    if not isinstance(agent, (SuperAgent, WorldModelAgent)):
        return None
    try:
        estimate = estimate_value(agent, data, common=False)
    except NotApplicable as refusal:
        warn(f"no gain is claimed: {refusal}")
        return {"trusted": False}
    return _as_json(estimate.versus_behavior, estimate.trusted)


def _as_json(gain: object, trusted: bool) -> Json:
    return {name: float(getattr(gain, name)) for name in ("value", "low", "high")} | {"trusted": bool(trusted)}
