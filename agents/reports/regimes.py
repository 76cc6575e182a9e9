"""A trial in stages with no adviser: its fixed regimes, each against the control's. See "Stages" in docs/method.md."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.agent.base import Agent
from agents.core.cases import Cases
from agents.evaluation.appraisal import Appraisal
from agents.evaluation.arms import gains_over
from agents.evaluation.intervals import Draws, Interval, Scored
from agents.evaluation.verdict import verdict_of
from agents.models.stages.plan import StagePlan, first_open
from agents.reports.analyses import Report
from agents.reports.findings import Regimes, Tailoring
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

LISTED = 12  # The best of the regimes. The intervals allow for all of them.
#: The doubts that concern only the tailored policy's own estimate.
OF_TAILORING = ("few episodes", "unlike refits", "no overlap", "wide interval")


@dataclass(frozen=True)
class FixedRegimes:
    """Those of a saved plan. Each is given as its action in every row of the log."""

    plan: StagePlan
    data: Dataset

    @classmethod
    def of(cls, agent: Agent, data: Dataset) -> FixedRegimes | None:
        plan = getattr(getattr(agent, "decision_", None), "rule", None)
        is_compared = isinstance(plan, StagePlan) and not (agent.had_adviser_ or data.advised.any())
        return cls(plan, data) if plan is not None and is_compared else None

    @cached_property
    def is_open(self) -> Array:
        return Cases(self.data).by_step(lambda history: self.plan.stages[history.t].draw.is_open(history))

    @cached_property
    def best(self) -> Array:
        return Cases(self.data).by_step(self.plan.fixed)

    @cached_property
    def control(self) -> Array:
        return self._taking([self.data.schema.control_action] * len(self.plan.stages))

    def _taking(self, arms: list[int]) -> Array:
        """Each stage's arm where it is open, and else the first that is."""
        taken = [first_open((arm, *range(self.data.n_actions)), self.is_open) for arm in arms]
        return np.array(taken)[self.data.t, np.arange(len(self.data.t))]

    def name(self, actions: Array) -> str:
        """By the arms that it takes among those who have followed it so far. One that gives way to another is later."""
        data = self.data
        follows = np.ones(len(data), dtype=bool)
        stages = []
        for t in range(data.lengths.max()):
            rows = data.rows_at(t)
            rows = rows[follows[data.episode[rows]]] if follows[data.episode[rows]].any() else rows
            taken, is_open = actions[rows], self.is_open[rows]
            arms = np.unique(taken)
            passed_over = (is_open[:, arms] & (taken[:, None] != arms)).any(axis=0)
            has_rival = [(is_open[taken == arm].sum(axis=1) > 1).mean() > 0.5 for arm in arms]
            order = np.lexsort((np.logical_not(has_rival), passed_over))
            first, *others = (str(data.schema.labels[arm]) for arm in arms[order])
            stages.append(f"{first} (or {' or '.join(others)} where that is not open)" if others else first)
            follows[data.episode[rows]] &= taken == data.action[rows]
        return ", then ".join(stages)

    def described(self, policy: Array) -> Regimes:
        return Regimes(self.name(self.best), self.name(self.control), np.array_equal(policy, self.best))

    def added_to(self, found: Report, appraisal: Appraisal) -> Report:
        valuation = appraisal.valuation
        if (regimes := found.regimes) is None or valuation.scores_of is None:
            return found
        effects = self._effects(valuation.scores_of, valuation.draws)
        if effect := effects.get(regimes.best):
            doubts = [doubt for doubt in appraisal.doubts if doubt.name not in OF_TAILORING]
            regimes = replace(regimes, verdict=verdict_of(effect, doubts))
        tailoring = Tailoring(regimes.best, appraisal.estimate.versus_behavior)
        return replace(found, average_effects=effects, tailoring=tailoring, regimes=regimes)

    def _effects(self, scores_of: Callable[[Array], Array], draws: Draws) -> dict[Hashable, Interval]:
        """With intervals that hold for all at once, and so for the plan's own, which comes first."""
        every = itertools.product(*(stage.draw.arms.tolist() for stage in self.plan.stages))
        scored: dict[str, Scored] = {}
        for actions in itertools.chain((self.control, self.best), (self._taking(list(arms)) for arms in every)):
            if (name := self.name(actions)) not in scored:
                scored[name] = Scored(scores_of(one_hot(actions, self.data.n_actions)))
        control = scored.pop(self.name(self.control))
        gains = gains_over(control, dict(enumerate(scored.values())), draws)
        effects = {name: draws.gain(gain) for name, gain in zip(scored, gains.values(), strict=True)}
        best = self.name(self.best)
        return {name: effects[name] for name in sorted(effects, key=lambda x: (x != best, -effects[x].value))[:LISTED]}
