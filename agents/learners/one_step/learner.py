"""The default learner for one step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from agents.core.agent import Agent
from agents.core.folds import assign_folds
from agents.core.inputs import Rows
from agents.core.rare_actions import warn_of_rare_actions
from agents.core.saving import saveable
from agents.evaluation.overrides import check_confidence, established_kinds
from agents.identification.proxies.requirements import warn_of_weak_proxies
from agents.identification.proxies.way import ProxyModel
from agents.identification.scores import Model
from agents.learners.one_step.rule import GainRule
from confounded_envs import Dataset, History
from confounded_envs.support import Array

TEST_SHARE = 0.4  # Of the rows, when overrides must be tested.


@saveable
class GainLearner(Agent):
    """Estimates each action's gain over the advice, and takes the best one that clears a margin for its noise.

    The arguments are :class:`SuperAgent`'s.

    Attributes:
        rule_: the decision rule, and in it the fitted model.
        overrides_: with ``confidence``, which ``[recommendation, action]`` the test established.
    """

    def __init__(
        self, use_recommendation: bool = True, use_z: bool = True, confidence: float | None = None, seed: int | None = 0
    ) -> None:
        self.use_recommendation, self.use_z, self.confidence, self.seed = use_recommendation, use_z, confidence, seed

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data)))
        learning, testing = data, None
        if self.confidence is not None:
            check_confidence(self.confidence, self.use_recommendation, data)
            tested = assign_folds(data, 5, rng) < 5 * TEST_SHARE
            learning, testing = data.select(~tested), data.select(tested)
        model = ProxyModel.fit(learning, rng)
        warn_of_rare_actions(data, [model.allowed])
        self.rule_ = GainRule.fit(model, learning, self.use_recommendation, self.use_z)
        self.overrides_ = None
        if testing is not None and self.confidence is not None:
            proposed = self.rule_(Rows.of(testing))
            self.overrides_ = established_kinds(model.tester(testing), testing, proposed, self.confidence)

    @property
    def needs_only_model(self) -> bool:
        return self.confidence is None

    def policy_from(self, model: Model, data: Dataset) -> Callable[[History], Array]:
        """What it would learn from ``data``, given a model already fitted there."""
        rule = GainRule.fit(model, data, self.use_recommendation, self.use_z)
        return lambda history: rule(Rows.facing(history))

    def _act(self, history: History) -> Array:
        proposed, advice = self.rule_(Rows.facing(history)), history.recommendation
        return proposed if self.overrides_ is None else np.where(self.overrides_[advice, proposed], proposed, advice)
