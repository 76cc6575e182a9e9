"""A baseline that pools the steps and stays near the logged actions. It ignores confounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.agent.base import Agent
from agents.core.chunks import chunks
from agents.core.rare_actions import supported_in, warn_of_rare_actions
from agents.core.saving import saveable
from agents.models.fitted_q.pooled_q import Expectation
from agents.models.fitted_q.steps import bounded
from agents.models.fitted_q.trial_design import UnconfoundedDesign
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset, History
from confounded_envs.rollouts.play import MAX_EPISODE_STEPS
from confounded_envs.support import Array, check_range, one_hot


@saveable
@dataclass(eq=False, repr=False)
class ConservativeFQI(Agent):
    """Fitted Q iteration on all steps at once, among the actions that the log often takes, as in discrete BCQ.

    It uses the same sparse regression and the same model of the expert as :class:`SuperAgent`.

    Args:
        threshold: an action is considered where its chance is at least this share of the likeliest action's. At 1
            this is cloning, and at 0 there is no constraint.
        use_z: whether Z joins the observation.
    """

    use_recommendation = False
    _takes_weights = True

    threshold: float = 0.3
    use_z: bool = True
    seed: int | None = 0

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        check_range("threshold", self.threshold, 0, 1)
        data = bounded(data, rng)
        self.horizon_ = MAX_EPISODE_STEPS if data.horizon > 1 else 1
        self.allowed_ = supported_in(data)
        warn_of_rare_actions(data, [self.allowed_])
        self.design_ = UnconfoundedDesign.fit(data, rng, with_advice=False, use_z=self.use_z)
        log = self.design_.log(data)
        self.q_ = log.fit_q(lambda q: one_hot(self._choose(q, log.expected), data.n_actions))

    def _choose(self, q: SparseQ, expected: Expectation) -> Array:
        chances = expected.chances * self.allowed_
        near = self.allowed_ & (chances >= self.threshold * chances.max(axis=1, keepdims=True))
        return np.where(near, q.values(expected.view), -np.inf).argmax(axis=1)

    def _act(self, history: History) -> Array:
        rows = self.design_.facing(history)
        encodings = (self.design_.expect(rows[part]) for part in chunks(len(rows), 8192))
        return np.concatenate([self._choose(self.q_, expected) for expected in encodings])
