"""The default learner for many steps."""

from __future__ import annotations

import numpy as np
from sklearn.base import clone

from agents.core.inputs import Rows
from agents.core.rare_actions import supported, warn_of_rare_actions
from agents.core.saving import saveable
from agents.evaluation.intervals import Draws
from agents.identification.coefficients import SparseBridge
from agents.identification.direct import DirectDesign
from agents.identification.pooled import Log, StepDesign, StepScorer
from agents.identification.proxies.requirements import warn_of_weak_proxies
from agents.identification.scores import Gains
from agents.identification.setting import gains_in_parts
from agents.identification.steps import bounded
from agents.identification.ways import PROXIES, Way, choose_way
from agents.learners.agent import Agent
from agents.learners.pooled.rule import STARTS, Improvement, starting_actions
from agents.regression.bases import chunks
from confounded_envs import Dataset, History
from confounded_envs.rollouts.play import MAX_EPISODE_STEPS
from confounded_envs.support import Array, one_hot

PLANNED_LEAN = 8.0  # Of the policy whose q is fitted.
LEANS = (PLANNED_LEAN, 32.0, 2.0)
EVIDENCE = 1.0  # Standard errors by which a candidate must beat the best before it.
#: The same, for leaving the start at all. q was fitted on these rows, so they flatter what it proposes.
FIRST_EVIDENCE = 2.5


@saveable
class PooledLearner(Agent):
    """Fits one q to all steps, and picks a policy by its doubly robust value.

    The candidates run from following the advice, through removing its slips and cloning, to ever freer optimisation of
    q. Each replaces the best so far only on evidence. The arguments are :class:`SuperAgent`'s.

    Attributes:
        start_, lean_: the candidate chosen. The lean is ``None`` if the policy never leaves its start.
        tried_: each candidate's name, and its estimated gain over the log.
    """

    is_pooled = _takes_weights = True

    def __init__(self, use_recommendation: bool = True, use_z: bool = True, seed: int | None = 0) -> None:
        self.use_recommendation, self.use_z, self.seed = use_recommendation, use_z, seed

    def way(self, data: Dataset) -> Way:
        return choose_way(data)

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        way = self.way(data)
        assert way.pool is not None
        if way is PROXIES:
            warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data.action)))
        data = bounded(data, rng)
        design = way.pool(data, rng) if self.use_z else DirectDesign.fit(data, rng, use_z=False)
        self._choose_policy(data, design, design.log(data))
        warn_of_rare_actions(data, [self.allowed_])

    def from_model(self, data: Dataset, shared: tuple[StepDesign, Log]) -> PooledLearner:
        """A copy that acts as if fitted on ``data``, given a design already fitted there and its log."""
        copy = clone(self)
        copy._choose_policy(data, *shared)
        copy.schema_, copy.widths_ = data.schema, (data.observation.shape[1], data.z.shape[1])
        return copy

    def _choose_policy(self, data: Dataset, design: StepDesign, log: Log) -> None:
        self.design_, self.n_actions_, self.horizon_ = design, data.n_actions, MAX_EPISODE_STEPS
        self.allowed_ = supported(data.action, data.n_actions)
        rows, again = log.steps.rows, log.other_advice()
        regard = log.regard if self.use_recommendation else design.regard(rows, use_recommendation=False)
        regard_again = design.regard(again) if self.use_recommendation else regard
        cases = (rows, regard), (again, regard_again)

        def planned(q: SparseBridge) -> Array:
            gains = q.gains(regard.view, regard.intended)
            actions = Improvement.of(q, gains).choose(gains, regard, regard.intended, PLANNED_LEAN, self.allowed_)
            return one_hot(actions, data.n_actions)

        q = log.fit_q(planned)
        contest = _Contest(StepScorer(log, q, steady=True), data)
        for start in STARTS if self.use_recommendation else STARTS[-1:]:
            if contest.wins(start, [starting_actions(start, *case) for case in cases], EVIDENCE):
                self.start_ = start

        bases = [starting_actions(self.start_, *case) for case in cases]
        gains = [q.gains(each.view, base) for (_, each), base in zip(cases, bases, strict=True)]
        self.improvement_ = Improvement.of(q, gains[0])
        self.lean_: float | None = None
        for lean in LEANS:
            pairs = zip(gains, (regard, regard_again), bases, strict=True)
            actions = [self.improvement_.choose(*each, lean, self.allowed_) for each in pairs]
            if contest.wins(f"lean {lean:g}", actions, EVIDENCE if self.lean_ else FIRST_EVIDENCE):
                self.lean_ = lean
        self.tried_ = contest.gains

    def _act(self, history: History) -> Array:
        rows = self.design_.facing(history)
        return np.concatenate([self._decide(rows[part]) for part in chunks(len(rows), 8192)])

    def gains_at(self, history: History) -> Array:
        """In the total reward to come, if the policy is followed afterwards."""
        rows = self.design_.facing(history)
        base = rows.advice if self.use_recommendation else np.full(len(rows), self.schema_.control_action)

        def part(rows: Rows, base: Array) -> Gains:
            return self.improvement_.q.gains(self.design_.regard(rows, self.use_recommendation).view, base)

        return np.where(self.allowed_, gains_in_parts(part, rows, base).mean, np.nan)

    def _decide(self, rows: Rows) -> Array:
        regard = self.design_.regard(rows, self.use_recommendation)
        base = starting_actions(self.start_, rows, regard)
        base = np.where(self.allowed_[base], base, (regard.chances * self.allowed_).argmax(axis=1))
        if self.lean_ is None:
            return base
        gains = self.improvement_.q.gains(regard.view, base)
        return self.improvement_.choose(gains, regard, base, self.lean_, self.allowed_)


class _Contest:
    """Keeps the scores of the best candidate so far."""

    def __init__(self, scorer: StepScorer, data: Dataset) -> None:
        self.scorer, self.data, self.draws = scorer, data, Draws.of(data, 0.95)
        self.best: Array | None = None
        self.gains: dict[str, float] = {}

    def wins(self, name: str, actions: list[Array], evidence: float) -> bool:
        """``actions`` are the candidate's on the logged rows, and on other advice."""
        data, scores = self.data, self.scorer(*(one_hot(each, self.data.n_actions) for each in actions))
        self.gains[name] = self.draws.mean(scores - np.add.reduceat(data.reward, data.starts))
        if self.best is not None:
            if self.draws.cluster.max() < 1:
                return False
            lead = self.draws.difference(scores, self.best)
            if lead.value <= evidence * lead.stderr:
                return False
        self.best = scores
        return True
