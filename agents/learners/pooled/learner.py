"""The default learner for many steps."""

from __future__ import annotations

import numpy as np

from agents.core.agent import Agent
from agents.core.inputs import Rows
from agents.core.rare_actions import supported, warn_of_rare_actions
from agents.core.saving import saveable
from agents.evaluation.intervals import difference
from agents.identification.coefficients import SparseBridge
from agents.identification.pooled import Log, StepDesign, StepScorer
from agents.identification.proxies.pooled_design import PooledDesign
from agents.identification.steps import bounded
from agents.learners.pooled.rule import STARTS, Improvement, starting_actions
from agents.regression.bases import chunks
from confounded_envs import Dataset, History
from confounded_envs.rollouts.play import MAX_EPISODE_STEPS
from confounded_envs.support import Array, one_hot

PLANNED_LEAN = 16.0  # Of the policy whose q is fitted.
LEANS = (PLANNED_LEAN, 64.0, 4.0)
EVIDENCE = 1.0  # Standard errors by which a candidate must beat the best before it.


@saveable
class PooledLearner(Agent):
    """Fits one q to all steps, and picks a policy by its doubly robust value.

    The candidates run from following the advice, through removing its slips and cloning, to ever freer optimisation of
    q. Each replaces the best so far only on evidence. The arguments are :class:`SuperAgent`'s.

    Attributes:
        start_, lean_: the candidate chosen. The lean is ``None`` if the policy never leaves its start.
        tried_: each candidate's name, and its estimated gain over the log.
    """

    def __init__(self, use_recommendation: bool = True, use_z: bool = True, seed: int | None = 0) -> None:
        self.use_recommendation, self.use_z, self.seed = use_recommendation, use_z, seed

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        data = bounded(data, rng)
        self.horizon_ = MAX_EPISODE_STEPS
        self.allowed_ = supported(data.action, data.n_actions)
        warn_of_rare_actions(data, [self.allowed_])
        self.design_: StepDesign = PooledDesign.fit(data, rng)
        self.choose_policy(self.design_.log(data), data)

    def choose_policy(self, log: Log, data: Dataset) -> None:
        rows = log.steps.rows
        regard = log.regard if self.use_recommendation else self.design_.regard(rows, use_recommendation=False)

        def planned(q: SparseBridge) -> Array:
            gains = q.gains(regard.view, regard.intended)
            actions = Improvement.of(q, gains).choose(gains, regard, regard.intended, PLANNED_LEAN, self.allowed_)
            return one_hot(actions, data.n_actions)

        q = log.fit_q(planned)
        contest = _Contest(StepScorer(log, q), data)
        for start in STARTS if self.use_recommendation else STARTS[-1:]:
            if contest.wins(start, starting_actions(start, rows, regard)):
                self.start_ = start
        base = starting_actions(self.start_, rows, regard)
        gains = q.gains(regard.view, base)
        self.improvement_ = Improvement.of(q, gains)
        self.lean_: float | None = None
        for lean in LEANS:
            if contest.wins(f"lean {lean:g}", self.improvement_.choose(gains, regard, base, lean, self.allowed_)):
                self.lean_ = lean
        self.tried_ = contest.gains

    def _act(self, history: History) -> Array:
        rows = self.design_.facing(history)
        return np.concatenate([self._decide(rows[part]) for part in chunks(len(rows), 8192)])

    def _decide(self, rows: Rows) -> Array:
        regard = self.design_.regard(rows, self.use_recommendation)
        base = starting_actions(self.start_, rows, regard)
        if self.lean_ is None:
            return base
        gains = self.improvement_.q.gains(regard.view, base)
        return self.improvement_.choose(gains, regard, base, self.lean_, self.allowed_)


class _Contest:
    """Keeps the scores of the best candidate so far."""

    def __init__(self, scorer: StepScorer, data: Dataset) -> None:
        self.scorer, self.data = scorer, data
        self.best: Array | None = None
        self.gains: dict[str, float] = {}

    def wins(self, name: str, actions: Array) -> bool:
        data, scores = self.data, self.scorer(one_hot(actions, self.data.n_actions))
        self.gains[name] = difference(scores, np.add.reduceat(data.reward, data.starts), data, 0.95).value
        if self.best is not None:
            lead = difference(scores, self.best, data, 0.95)
            if lead.value <= EVIDENCE * lead.stderr:
                return False
        self.best = scores
        return True
