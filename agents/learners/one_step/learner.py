"""The default learner for one step."""

from __future__ import annotations

import numpy as np

from agents.core.folds import assign_folds
from agents.core.inputs import Rows
from agents.core.rare_actions import supported, warn_of_rare_actions
from agents.core.saving import saveable
from agents.evaluation.overrides import check_confidence
from agents.identification.instrument import instrument_strength
from agents.identification.proxies.requirements import warn_of_weak_proxies
from agents.identification.scores import Model
from agents.identification.ways import INSTRUMENT, PROXIES, TRIAL, Way, choose_way
from agents.learners.one_step.decision import Decision, Limits
from agents.learners.settings import Configured
from agents.learners.trees.search import MAX_DEPTH
from confounded_envs import Dataset, History
from confounded_envs.support import Array, check_int, check_range, one_hot, warn

TEST_SHARE = 0.4  # Of the rows, when overrides must be tested.


@saveable
class GainLearner(Configured):
    """Estimates each action's gain over the advice, and takes the best one that clears a margin for its noise.

    The arguments are :class:`SuperAgent`'s.

    Attributes:
        decision_: the policy, and in it the fitted model.
    """

    def way(self, data: Dataset) -> Way:
        return choose_way(data, self.sensitivity)

    def _limits(self, data: Dataset) -> Limits:
        if self.depth is not None:
            check_int("depth", self.depth, 1, MAX_DEPTH)
        if self.budget is not None:
            check_range("budget", self.budget, 0, 1)
        reads_advice = self.use_recommendation and bool(data.advised.any())
        about_advice = [name for name in self._one_step_settings() if name != "depth"]
        if self.confidence is not None:
            about_advice.append("confidence")
        if about_advice and not reads_advice:
            cause = "a recorded recommendation" if self.use_recommendation else "use_recommendation=True"
            raise ValueError(f"{about_advice[0]} falls back on the recommendation, so it needs {cause}")
        return Limits(reads_advice, self.use_z, self._costs(data), self.depth, self.budget)

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        way, limits = self.way(data), self._limits(data)
        learning = data = way.part_of(data)
        if way is PROXIES:
            warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data)))
        if way is INSTRUMENT and (strength := instrument_strength(data)).weak:
            warn(
                f"weak instrument: it barely moves the expert (F = {strength.f_statistic:.1f}), so few gains can be "
                "shown"
            )
        if self.confidence is not None:
            check_confidence(self.confidence, self.use_recommendation, data, trial=way is TRIAL)
            tested = assign_folds(data, 5, rng) < 5 * TEST_SHARE
            learning, testing = data.select(~tested), data.select(tested)
        model = way.fit(learning, rng)
        _warn_of_gaps(model, learning)
        self.decision_ = Decision.fit(model, learning, limits)
        if self.confidence is not None:
            self.decision_ = self.decision_.tested(testing, self.confidence)

    def from_model(self, data: Dataset, model: Model) -> Decision:
        """What it would learn from ``data`` without ``confidence``, given a model already fitted there."""
        return Decision.fit(model, data, self._limits(data))

    @property
    def _reads_advice(self) -> bool:
        return self.decision_.rule.reads_advice

    def _act(self, history: History) -> Array:
        return self.decision_.act(history)

    def gains_at(self, history: History) -> Array:
        rule, rows = self.decision_.rule, Rows.facing(history)
        weighed = rule.weigh(rows)
        unknown = ~np.isfinite(weighed.worth) & (one_hot(rule.advice(rows), self.n_actions_) == 0)
        gains = np.where(unknown, np.nan, weighed.gain)
        return gains if rule.reads_advice else gains - weighed.gain[:, [self.schema_.control_action]]


def _warn_of_gaps(model: Model, data: Dataset) -> None:
    allowed, labels = supported(data.action, data.n_actions, data.probability is not None), data.schema.labels
    warn_of_rare_actions(data, [allowed])
    gaps = np.argwhere(~model.possible & allowed & allowed[:, None])
    if len(gaps):
        pairs = ", ".join(f"{labels[action]!r} in place of {labels[advice]!r}" for advice, action in gaps[:6])
        warn(f"the data do not identify the effect of {pairs}, so the policy never does that")
