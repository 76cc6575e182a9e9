"""Q-learning backwards through the stages, and the best fixed regime. See "Stages" in docs/method.md.

A stage's target is the outcome that followed it, plus what the later stages lost by the arms that they drew. So an
error in a later regression matters only as far as it misjudges that stage's own effects.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from agents.core.cases import Cases
from agents.core.errors import NotApplicable
from agents.core.saving import saveable
from agents.models.aim import Aim
from agents.models.evidence import Evidence, once
from agents.models.proposal import Proposal, Weighed, spread_of
from agents.models.scorer import Timeline
from agents.models.stages.stage import LEAST_CHANCE, Draw
from agents.regression.row_weights import draw_weights, staying_weights
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.views import starting_pool
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset, History
from confounded_envs.data.schema import Label
from confounded_envs.support import Array, counted

PESSIMISM = 2.0  # As for one step, a margin is this multiple of a gain's variance, over a typical gain.
LEAST_ROWS = 10  # With an outcome, for a stage's regression.


@saveable
@dataclass(frozen=True)
class Stage:
    """``spread`` is a typical gain."""

    draw: Draw
    q: SparseQ
    spread: float

    @classmethod
    def fit(cls, draw: Draw, data: Dataset, t: int, target: Array, weight: Array) -> Stage:
        """``target`` and ``weight`` are for the stage's rows. A row of no weight shows no outcome."""
        shown = weight > 0
        if shown.sum() < LEAST_ROWS:
            raise NotApplicable(f"only {counted(shown.sum(), 'episode')} show what followed stage {t + 1}")
        rows = data.rows_at(t)[shown]
        view = draw.view(data.history(t))[shown]
        arm = np.searchsorted(draw.arms, data.action[rows])
        group = None if data.group is None else data.group[data.episode[rows]]
        table = Dataset(None, arm, target[shown], weight=weight[shown], group=group)
        searched = subsample(table, np.random.default_rng(0))
        q = SparseQ.fit(table, table.reward, view.__getitem__, starting_pool, searched)
        return cls(draw, q, spread_of(q.gains(view, arm).mean))

    def values(self, history: History) -> Array:
        """(cases, actions)."""
        return self.draw.widened(self.q.values(self.draw.view(history)))

    def cautious(self, history: History) -> Array:
        """The values less an override's margin, and minus infinity for an arm that is not open."""
        draw = self.draw
        values = self.values(history)
        is_open = draw.is_open(history)
        if draw.columns.reads_advice:
            advice = history.recommendation
            is_open &= is_open[np.arange(len(advice)), advice, None]  # Advice that was never tried has no rival.
            variance = self.q.gains(draw.view(history), (advice[:, None] == draw.arms).argmax(axis=1)).variance
            values -= PESSIMISM * draw.widened(variance) / self.spread
        return np.where(is_open, values, -np.inf)


@once
def draws_of(evidence: Evidence, reads_advice: bool, use_z: bool) -> list[Draw]:
    return [Draw.fit(evidence.data, t, reads_advice, use_z) for t in range(evidence.data.horizon)]


def inverse_chances(draws: list[Draw], data: Dataset) -> Array:
    """Of each row's action: by the stated chances if every row has one, and else by the fitted ones."""
    if data.propensity is not None and data.randomized.all() and data.propensity.all():
        return 1 / data.propensity
    chances = Cases(data).by_step(lambda history: draws[history.t].chances(history))
    return 1 / np.maximum(chances[np.arange(len(chances)), data.action], LEAST_CHANCE)


@saveable
@dataclass(frozen=True)
class StagePlan(Proposal):
    """``regime`` ranks each stage's arms, to take the first that is open. ``labels`` name its firsts."""

    stages: list[Stage]
    regime: tuple[tuple[int, ...], ...]
    labels: tuple[Label, ...]
    reads_advice: bool

    @property
    def reads_past(self) -> bool:
        return True

    def values(self, cases: Cases) -> Array:
        return cases.by_step(lambda history: self.stages[history.t].values(history))

    def weigh(self, cases: Cases) -> Weighed:
        cautious = cases.by_step(lambda history: self.stages[history.t].cautious(history))
        return Weighed.over(self.base(cases.rows.advice), self.values(cases), cautious)

    def fixed(self, history: History) -> Array:
        """The best fixed regime, as a policy."""
        return first_open(self.regime[history.t], self.stages[history.t].draw.is_open(history))

    def describe(self) -> dict[str, object]:
        text = f"a sparse regression on the whole history, for each of {len(self.stages)} stages"
        return {"model": text, "uses_history": True, "best_fixed_regime": list(self.labels)}


@once
def plan_of(evidence: Evidence, aim: Aim) -> StagePlan:
    data = evidence.data
    has_advice = bool(data.advised.any())
    draws = draws_of(evidence, aim.reads_advice, aim.use_z)
    inverse = inverse_chances(draws_of(evidence, has_advice, True), data)
    staying = staying_weights(data) * ~Timeline.of_log(data).cut
    # An action that followed the advice is confounded by it, unless the regression reads it.
    drawn = inverse if has_advice and not aim.reads_advice else draw_weights(data)
    weight = sample_of(data, np.arange(len(drawn))).weight * drawn * staying
    paid = aim.costs.of_overriding(data.recommendation)

    stages: list[Stage] = []
    onward = np.zeros(len(data))
    for t in reversed(range(data.horizon)):
        rows = data.rows_at(t)
        history = data.history(t)
        target = data.reward[rows] + aim.discount * onward[data.episode[rows]]
        stages.insert(0, stage := Stage.fit(draws[t], data, t, target, weight[rows]))
        values = stage.values(history)
        each = np.arange(len(rows))
        best = (stage.cautious(history) - paid[rows]).argmax(axis=1)
        surprise = (target - values[each, data.action[rows]]) * staying[rows]
        onward[data.episode[rows]] = (values - paid[rows])[each, best] + surprise

    regime = _best_regime(stages, data, inverse * staying, aim.discount)
    return StagePlan(stages, regime, tuple(data.schema.labels[arms[0]] for arms in regime), aim.reads_advice)


def first_open(ranking: tuple[int, ...], is_open: Array) -> Array:
    """For each case. The first arm of a ranking may not be open, as for those who are not drawn again."""
    arms = np.array(ranking)
    return arms[is_open[:, arms].argmax(axis=1)]


def _best_regime(stages: list[Stage], data: Dataset, inverse: Array, discount: float) -> tuple[tuple[int, ...], ...]:
    """A regime falls short of the plan by what it loses at each stage, among those who have followed it so far."""
    losses: list[dict[tuple[int, ...], Array]] = [{} for _ in stages]
    ratios: list[dict[tuple[int, ...], Array]] = [{} for _ in stages]
    for t, stage in enumerate(stages):
        rows = data.rows_at(t)
        values = stage.values(history := data.history(t))
        is_open = stage.draw.is_open(history)
        shortfall = np.where(is_open, values, values.min()).max(axis=1, keepdims=True) - values
        rivalled = is_open & (is_open.sum(axis=1, keepdims=True) > 1)
        count = rivalled.sum(axis=0)
        usual = np.where(count, (shortfall * rivalled).sum(axis=0) / count.clip(1), np.inf)
        others = np.argsort(usual, kind="stable").tolist()
        for arm in sorted(stage.draw.arms.tolist(), key=others.index):  # So a tie goes to an arm that is a choice.
            ranking = (arm, *(other for other in others if other != arm))
            taken = first_open(ranking, is_open)
            lost = discount**t * shortfall[np.arange(len(rows)), taken]
            losses[t][ranking] = np.bincount(data.episode[rows], lost, len(data))
            followed = inverse[rows] * (taken == data.action[rows])
            ratios[t][ranking] = np.bincount(data.episode[rows], followed, len(data))
    sampling = sample_of(data, data.starts).weight

    def loss(regime: tuple[tuple[int, ...], ...]) -> float:
        total = 0.0
        weight = sampling
        for t, ranking in enumerate(regime):
            total += weight @ losses[t][ranking]
            weight = weight * ratios[t][ranking]
        return total

    return min(itertools.product(*losses), key=loss)


def fixed_regime(rule: Proposal, data: Dataset) -> Array | None:
    """Each row's action under the best fixed regime, if the rule has one."""
    return Cases(data).by_step(rule.fixed) if isinstance(rule, StagePlan) else None
