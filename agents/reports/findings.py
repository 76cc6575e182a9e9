"""What the diagnostics found, as plain data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from agents.core.agent import Agent
from agents.evaluation.intervals import Interval
from agents.identification.proxies.strength import Strength
from agents.reports.estimate import Estimate
from confounded_envs import Dataset
from confounded_envs.support import Array


@dataclass(frozen=True)
class Findings:
    """The figures behind a report.

    Attributes:
        verdict: ``"gain"``, ``"loss"`` or ``"no evidence of a gain"``, against the behavior agent.
        warnings: the checks that failed, by name, each with its explanation.
        estimate: the policy's value, or ``None`` if it could not be estimated.
        strength: the proxies' association among the rows of each action.
        rare_share: for each action, the share of rows where the expert hardly ever takes it.
        state_accuracy: how often the state alone predicts the recommendation, on held-out rows.
        advice_f: the F statistic of the recommendation's association with W, given the state.
        overrides: counts of rows by ``[recommendation, the policy's action]``.
        override_profile: for each feature, its mean where the policy overrides and where it does not.
        effects: for one-step data, ``(c, a)`` -> the mean gain from taking a among those who were recommended c.
        conditions: for two actions, the estimated share of rows that meet each condition for strict improvement.
    """

    verdict: str
    warnings: dict[str, str]
    estimate: Estimate | None
    strength: dict[Any, Strength]
    rare_share: dict[Any, float]
    state_accuracy: float
    advice_f: float | None
    overrides: Array
    override_profile: list[tuple[str, float, float]]
    effects: dict[tuple[Any, Any], Interval]
    conditions: dict[str, float]
    propensities: Array
    agent: Agent
    data: Dataset
