"""A trial in a few stages, which need not be alike. See "Stages" in docs/method.md."""

from __future__ import annotations

import math

import numpy as np

from agents.core.cases import Cases
from agents.identification.catalogue import Way
from agents.identification.doubt import Doubt
from agents.models.aim import Aim
from agents.models.base import AHEAD, UNLESS_REFUTED, Candidate, Contender, Judge, Judged, Model, net_of_overrides
from agents.models.estimator import EpisodeScores, Estimator, Folds, logged_chances
from agents.models.evidence import Evidence
from agents.models.scorer import Timeline
from agents.models.stages.plan import StagePlan, draws_of, inverse_chances, plan_of
from agents.models.tally import Charge
from agents.regression.row_weights import staying_weights
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array, one_hot

MAX_STAGES = 4
MAX_REGIMES = 256
EPISODES_PER_REGIME = 10  # With fewer, inverse weights say little, and the steps are better pooled.
LEAST_AT_STAGE = 40
UNDRAWN = 0.02  # The share of a policy's decisions that may take an arm which was not open.


def has_stages(data: Dataset) -> bool:
    """Whether a trial has so few steps and arms that each sequence of arms has episodes of its own."""
    if not 1 < data.horizon <= MAX_STAGES or data.open_ended or data.probability is not None:
        return False
    shown = ~Timeline.of_log(data).cut
    taken = [data.action[shown & (data.t == t)] for t in range(data.horizon)]
    regimes = math.prod(len(np.unique(own)) for own in taken)
    return len(taken[-1]) >= LEAST_AT_STAGE and regimes <= min(MAX_REGIMES, len(data) / EPISODES_PER_REGIME)


def is_staged(log: Evidence) -> bool:
    return log.is_unconfounded and has_stages(log.data)


class StageScores:
    """The doubly robust score of each held-out episode, under any policy.

    The draws' chances make its mean right, so the plan's q serves for every policy, and only takes out noise.
    """

    def __init__(self, training: Evidence, held_out: Dataset, aim: Aim, staying: Array) -> None:
        self.data = held_out
        self.plan: StagePlan = plan_of(training, aim)
        self.timeline = Timeline.of_log(held_out, aim.discount)
        self.values = self.plan.values(Cases(held_out))
        draws = draws_of(training, bool(held_out.advised.any()), True)
        self.inverse = inverse_chances(draws, held_out) * staying

    def __call__(self, chances: Array) -> Array:
        taken = np.arange(len(chances)), self.data.action
        ratios = chances[taken] * self.inverse
        chosen = (chances * self.values).sum(axis=1)
        residuals = self.timeline.residuals(self.values[taken], self.timeline.following(chosen), ratios)
        return (chosen + ratios * residuals)[self.data.starts]

    def of_incumbent(self) -> Array:
        """Under the advice or, with no adviser, the best fixed regime."""
        data = self.data
        actions = data.recommendation if data.advised.any() else Cases(data).by_step(self.plan.fixed)
        return self(one_hot(actions, data.n_actions))

    def undrawn(self, chances: Array) -> float:
        """How many of the policy's decisions take an arm that was not open."""
        is_open = Cases(self.data).by_step(lambda history: self.plan.stages[history.t].draw.is_open(history))
        return float((chances * ~is_open).sum())


def tally_by_draws(log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
    """Each stage's charges, weighted by how much likelier the policy is than the trial to have got there."""
    data = log.data
    timeline = Timeline.of_log(data, charge.discount)
    inverse = inverse_chances(draws_of(log, bool(data.advised.any()), True), data) * staying_weights(data)
    ratios = chances[np.arange(len(chances)), data.action] * inverse
    return timeline.summed_ahead(charge.at_rows(data, chances), np.roll(ratios, 1))[data.starts]


class Stages(Model):
    name = "Q-learning by stages"
    tally = staticmethod(tally_by_draws)

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        return [Candidate(self.name, plan_of, UNLESS_REFUTED if aim.reads_advice else AHEAD)]

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        scores = StageScores(training, held_out.data, aim, staying_weights(held_out.data))
        incumbent = scores.of_incumbent()

        def judge(policy: Contender) -> Judged:
            return Judged(scores(policy.chances(held_out.cases)) - incumbent)

        return [net_of_overrides(judge, held_out, aim, self.tally)]


class StageEstimator(Estimator):
    """It has its way's name and checks. With no adviser, the best fixed regime of the other folds is the behavior."""

    folds = 5
    bridges_cuts = True
    tally = staticmethod(tally_by_draws)

    def __init__(self, way: Way) -> None:
        self.name = way.method
        self.scrutiny = way.scrutiny

    def obstacle(self, log: Evidence) -> str | None:
        return None if is_staged(log) else "it takes a trial in a few stages"

    def doubts(self, log: Evidence) -> list[Doubt]:
        """A row that had no draw shows nothing of another arm, so its history must tell it from those that had one."""
        data = log.data
        if data.propensity is None or data.advised.any() or not (is_held := data.propensity == 1).any():
            return []
        draws = draws_of(log, False, True)
        is_open = Cases(data).by_step(lambda history: draws[history.t].is_open(history))
        if (is_held & (is_open.sum(axis=1) > 1)).mean() <= UNDRAWN:
            return []
        text = "Some rows had no draw, and the state does not show which: add the columns that decided who was drawn."
        return [Doubt("who was drawn", text)]

    def values(self, folds: Folds) -> EpisodeScores:
        """The folds differ in their policies and their regimes, and the jackknife adds that to the variance."""
        data = folds.evidence.data
        aim = Aim((0.0,) * data.n_actions, reads_advice=bool(data.advised.any()))
        staying = staying_weights(data)
        undrawn = []
        gains = []
        scorers = []

        def score_fold(k: int) -> dict[str, Array]:
            scores = StageScores(folds.parts(k)[0], data, aim, staying)
            scorers.append(scores)
            chances = {name: logged_chances(policy, data) for name, policy in folds.policies(k).items()}
            found = {name: scores(own) for name, own in chances.items()} | {"behavior": scores.of_incumbent()}
            undrawn.append(scores.undrawn(chances["policy"]))
            gains.append(np.average(found["policy"] - found["behavior"], weights=data.weight))
            return {name: own[folds.fold == k] for name, own in found.items()}

        def scores_of(chances: Array) -> Array:
            return np.array([scorer(chances) for scorer in scorers])[folds.fold, np.arange(len(data))]

        scores = folds.gathered(score_fold)
        share = np.mean(undrawn) / len(data.action)
        text = f"In {share:.0%} of its decisions, the policy takes an arm that was never drawn after such a past."
        doubts = [Doubt("no overlap", text)] if share > UNDRAWN else []
        variance = float((folds.count - 1) * np.var(gains))
        return EpisodeScores(scores, doubts=doubts, refit_variance=variance, scores_of=scores_of)
