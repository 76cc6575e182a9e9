"""What every estimator hands over. Intervals, doubts and the verdict know nothing else of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from agents.evaluation.intervals import Draws, Scored
from agents.evaluation.options import Refit
from agents.evaluation.valuing import Valuer
from agents.identification.checks import Check, Scrutiny, Strengths
from agents.identification.doubt import Doubt
from agents.identification.scores import Choices
from agents.identification.way import Way
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array

#: The policies to be valued: the ``"policy"``, and perhaps a ``"common"`` one and others.
Entries = dict[str, PolicyLike | Refit]


class CrossFit(NamedTuple):
    """One step's models, which can score any other policy too, and each entry's policy for each of their folds.

    Where the refits do not stand for a saved policy, they are kept as the policies ``"refits"``.
    """

    valuer: Valuer
    policies: dict[str, list[PolicyLike]]
    choices: dict[str, list[Choices]]


@dataclass(frozen=True, kw_only=True)
class Valuation:
    """The scores of the ``policy``, the ``behavior`` agent and the ``common`` policy.

    Attributes:
        data: the part of the log that was used.
        chosen: the policy on its rows, as (rows, actions) probabilities.
        doubts, assumptions: the estimator's own, beside those of its way.
        scores_episodes: whether a score is its episode's own, and not that of a group of them.
        counts_thin_logs: whether the standard error grows wherever the log is thin.
        scores_of: in a trial in stages, any other policy's scores from its (rows, actions) chances.
    """

    data: Dataset
    way: Way
    method: str
    refitted: bool
    policy: Scored
    behavior: Scored
    common: Scored | None
    draws: Draws
    chosen: Array
    scrutiny: Scrutiny
    checks: list[Check]
    strength: Strengths
    doubts: list[Doubt]
    assumptions: tuple[str, ...] = ()
    scores_episodes: bool = True
    counts_thin_logs: bool = False
    cross_fit: CrossFit | None = None
    scores_of: Callable[[Array], Array] | None = None

    @property
    def gains(self) -> Scored:
        return self.policy.less(self.behavior)
