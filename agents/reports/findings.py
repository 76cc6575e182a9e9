"""What the diagnostics found, as plain data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from agents.agent.base import Agent
from agents.core.incumbent import lacks_adviser
from agents.evaluation.appraisal import Estimate
from agents.evaluation.intervals import Interval
from agents.evaluation.verdict import NO_EVIDENCE
from agents.identification.checks import Check, Imbalance, Relevance, Strengths
from agents.reports.guards import GuardEffect
from confounded_envs import Dataset
from confounded_envs.support import Array


@dataclass(frozen=True)
class Arm:
    """An action's rows: those ``used``, those of them that were ``randomized``, and those left out."""

    action: Hashable
    used: int
    randomized: int
    no_outcome: int


def arms_of(data: Dataset) -> list[Arm]:
    used = np.bincount(data.action, minlength=data.n_actions).tolist()
    drawn = np.bincount(data.action[data.randomized], minlength=data.n_actions).tolist()
    lost = data.intake.no_outcome if data.intake else (0,) * data.n_actions
    return list(map(Arm, data.schema.labels, used, drawn, lost))


@dataclass(frozen=True)
class Fifth:
    """A fifth of the rows, by the predicted gain of their best override: that prediction, and the held-out gain."""

    predicted: float
    gain: Interval


@dataclass(frozen=True)
class Tailoring:
    """What a policy gains over giving everyone a trial's ``best_arm``."""

    best_arm: Hashable
    gain: Interval


@dataclass(frozen=True)
class Regimes:
    """In words, a trial's ``best`` fixed regime and its ``control``. ``is_policy`` if the policy is just the best.

    The ``verdict`` is on the best against the control. The report's own is on tailoring, against the best.
    """

    best: str
    control: str
    is_policy: bool
    verdict: str = NO_EVIDENCE


@dataclass(frozen=True)
class Leaf:
    """The ``cases`` of a rule that meet a ``condition``, and their mean ``gain`` from its ``order``, if known."""

    condition: str
    order: str
    cases: int
    gain: Interval | None = None


@dataclass(frozen=True)
class Reliance:
    """With this ``column`` shuffled: the share of actions that are ``changed``, and the gain's ``loss``."""

    column: str
    changed: float
    loss: Interval


@dataclass(frozen=True)
class Subgroup:
    """The episodes with one ``label`` in a ``column``. ``gain`` is ``None`` where they are too few."""

    column: str
    label: str
    episodes: int
    override_share: float
    gain: Interval | None


@dataclass(frozen=True)
class Sensitivity:
    """How the verdict depends on the bound G.

    Attributes:
        curve: for each G, the estimated worst and best gain, and the interval that spans both.
        turns_at: the G at which a gain is no longer shown: 1 if none ever is, and ``None`` if that is beyond 100.
        columns: for each recorded column, the G that it would call for were it hidden.
    """

    curve: dict[float, tuple[float, float, Interval]]
    turns_at: float | None
    columns: dict[str, float]


@dataclass(frozen=True)
class Findings:
    """The figures behind a report.

    Attributes:
        verdict: ``"gain"``, ``"loss"`` or ``"no evidence of a gain"``, against the behavior agent.
        warnings: the checks that failed, by name, each with its explanation.
        estimate: the policy's value, or ``None`` if it could not be estimated.
        strength: the proxies' association among the rows of each action; or the instrument's or the mediator's.
        relevance: what that strength measures.
        rare_share: for each action, the share of rows where the expert hardly ever takes it.
        state_accuracy: how often the state alone predicts the recommendation, on held-out rows.
        advice_f: the F statistic of the recommendation's association with W, given the state.
        overrides: counts of rows by ``[recommendation, the policy's action]``.
        override_profile: for each feature, its mean where the policy overrides and where it does not.
        effects: for one-step data, ``(c, a)`` -> the mean gain from taking a among those who were recommended c.
        conditions: for two actions, the estimated share of rows that meet each condition for strict improvement.
        way, assumptions: the way of identification, and what it takes on trust.
        comparisons: the gain over the expert of this policy and of simpler ones, by name.
        naive: what ignoring confounding would have claimed for each of those.
        average_effects: for each action, its mean reward for everyone less the control's. The intervals hold for all at
            once. In a trial in stages, these are of the best fixed regimes.
        tailoring: in a trial, what the policy adds to the best arm, or to the best fixed regime.
        regimes: in a trial in stages with no adviser, those that are compared.
        leaves: those of a rule. For one step they have gains, whose intervals hold for all at once.
        reliances: for one step, the columns that the gain depends on most.
        budget_curve: the gain from overriding a share of the rows, those first where it is predicted to pay most.
        fifths: the check of ``agent.gains``.
        other_ways: the policy's gain by each other way that the data allow.
        sensitivity: with a bound on confounding, how the verdict depends on it.
        leak: with proxies and a verdict, the direct effect on the reward of one standard deviation of each column of
            Z that would overturn it. One larger than the reward's own spread is left out.
        checks: the assumptions that the data could test, each with its p-value.
        subgroups: the gain within each subgroup that was asked for. The intervals hold for all at once.
        survival: for a censored time, at some times, the share surviving under the expert and under the policy.
        balance: for a trial, each feature's mean under each action that was drawn. The widest gaps come first.
        weighted_share: with sampling weights, the share of the population that is overridden.
        guards: the same policy's effect on each second outcome.
        left_out: the parts of a report that these data could not support, each with the cause.
        knows_means: whether the mean outcomes are known, and not only the gain.
    """

    estimate: Estimate | None
    strength: Strengths
    rare_share: dict[Hashable, float]
    state_accuracy: float
    advice_f: float | None
    overrides: Array
    override_profile: list[tuple[str, float, float]]
    propensities: Array
    agent: Agent
    data: Dataset
    way: str
    assumptions: tuple[str, ...]
    relevance: Relevance | None
    verdict: str = NO_EVIDENCE
    warnings: dict[str, str] = field(default_factory=dict)
    effects: dict[tuple[Hashable, Hashable], Interval] = field(default_factory=dict)
    conditions: dict[str, float] = field(default_factory=dict)
    comparisons: dict[str, Interval] = field(default_factory=dict)
    naive: dict[str, float] = field(default_factory=dict)
    average_effects: dict[Hashable, Interval] = field(default_factory=dict)
    tailoring: Tailoring | None = None
    regimes: Regimes | None = None
    leaves: list[Leaf] = field(default_factory=list)
    reliances: list[Reliance] = field(default_factory=list)
    budget_curve: dict[float, Interval] = field(default_factory=dict)
    fifths: list[Fifth] = field(default_factory=list)
    other_ways: dict[str, Interval] = field(default_factory=dict)
    sensitivity: Sensitivity | None = None
    leak: dict[str, float] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    subgroups: list[Subgroup] = field(default_factory=list)
    survival: dict[float, tuple[Interval, Interval]] = field(default_factory=dict)
    balance: list[Imbalance] = field(default_factory=list)
    weighted_share: float | None = None
    guards: list[GuardEffect] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    knows_means: bool = True

    @property
    def override_share(self) -> float:
        if self.weighted_share is not None:
            return self.weighted_share
        return float(1 - np.trace(self.overrides) / max(self.overrides.sum(), 1))

    @property
    def only_action(self) -> Hashable | None:
        """The one that the policy takes in every row, if it tailors nothing."""
        taken = np.flatnonzero(self.overrides.any(axis=0))
        return self.data.schema.labels[taken[0]] if len(taken) == 1 else None

    @property
    def control(self) -> Hashable:
        """What the ``average_effects`` are against."""
        return self.regimes.control if self.regimes else self.data.schema.labels[self.data.schema.control_action]

    @property
    def is_one_arm(self) -> bool:
        """Whether the policy's gain is an arm's own effect against the control."""
        return self.tailoring is not None and self.only_action is not None and lacks_adviser(self.data)
