"""The front door."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone

from agents.core.agent import Agent
from agents.core.rare_actions import MIN_ROWS
from agents.core.saving import saveable
from agents.identification.proxies.requirements import all_discrete
from agents.identification.proxies.strength import proxy_strength
from agents.learners.fqi.history import ProximalHistoryFQI
from agents.learners.fqi.stepwise import ProximalBandit, ProximalFQI
from agents.learners.latent_class.agent import LatentClassAgent
from agents.learners.one_step.learner import GainLearner
from agents.learners.planner import OperatorPlanner, fits_planner
from agents.regression.cells import is_discrete
from confounded_envs import Dataset, History
from confounded_envs.support import Array


@saveable
class SuperAgent(Agent):
    """Picks a learner, a bridge and a projection from the data, and says which.

    | data | learner |
    |---|---|
    | one step, with Z and W | :class:`ProximalBandit` |
    | the same, all discrete, with weak proxies | :class:`LatentClassAgent` |
    | sequential, with few discrete observations and proxies | :class:`OperatorPlanner` |
    | other sequential data with Z and W | :class:`ProximalFQI`, with ``shrink``, since errors compound |
    | with W and O_0 but no Z | :class:`ProximalHistoryFQI` |

    Args:
        use_recommendation, use_z: what the policy may read.
        confidence: such as 0.95. Keep the recommendation unless a gain from overriding it is established. It needs
            Z and W, and always uses :class:`ProximalBandit` or :class:`ProximalFQI`.

    Attributes:
        learner_: the fitted learner.
        reason_: why it was picked.

    >>> import gymnasium as gym, confounded_envs as ce
    >>> data = ce.collect(gym.make("ConfoundedTabularPOMDP-v0"), 2000, seed=0)
    >>> SuperAgent().fit(data).learner_
    OperatorPlanner()
    """

    def __init__(
        self, use_recommendation: bool = True, use_z: bool = True, confidence: float | None = None, seed: int | None = 0
    ) -> None:
        self.use_recommendation, self.use_z, self.confidence, self.seed = use_recommendation, use_z, confidence, seed

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        learner, self.reason_ = self._configured(data)
        self.learner_ = learner.fit(data)
        self.horizon_ = learner.horizon_

    def _configured(self, data: Dataset) -> tuple[Agent, str]:
        learner, reason = self._pick(data)
        return learner.set_params(use_recommendation=self.use_recommendation, use_z=self.use_z, seed=self.seed), reason

    def _pick(self, data: Dataset) -> tuple[Agent, str]:
        one_step, has_z, has_w = data.lengths.max() == 1, data.z.shape[1] > 0, data.w.shape[1] > 0
        has_o0 = data.o0.shape[1] > 0
        if self.confidence is not None:
            if not (has_z and has_w):
                raise ValueError("confidence needs both proxies, Z and W, at every step")
            return (GainLearner if one_step else ProximalFQI)(confidence=self.confidence), "overrides must be tested"
        if one_step and has_z and has_w:
            if data.probability is not None:
                return ProximalBandit(), "one step, with exact frequencies"
            if all_discrete(data) and _weak(data):
                return LatentClassAgent(), "one step, with discrete proxies too weak for a bridge"
            return GainLearner(), "one step, with both proxies"
        if fits_planner(data) and (has_o0 or not one_step) and (has_w or not is_discrete(data.observation, 1)):
            return OperatorPlanner(), "the observations and proxies are discrete and few, so U may persist"
        if has_z and has_w:
            return ProximalFQI(shrink=True), "sequential, with many or continuous values, so U is assumed memoryless"
        if has_w and has_o0:
            return ProximalHistoryFQI(), "there is no Z, so O_0 is the instrument"
        raise ValueError(
            "a hidden confounder cannot be corrected without proxies: give W and Z, or W and O_0, or discrete "
            "observations with O_0. NaiveFQI needs none, and ignores confounding"
        )

    def _act(self, history: History) -> Array:
        return self.learner_.act(history)

    def explain(self) -> dict[str, Any]:
        """The learner, why it was picked, and what it chose from the data. The result is plain JSON."""
        self._check_fitted()
        learner = self.learner_
        choices: dict[str, Any] = {"learner": type(learner).__name__, "reason": self.reason_}
        labels = [str(label) for label in self.schema_.labels]
        if isinstance(learner, GainLearner):
            bridges = dict.fromkeys(labels, learner.rule_.model.describe())
            choices["steps"] = [{"bridges": bridges, "projection": "sparse regression"}]
        elif isinstance(learner, ProximalFQI):
            choices["steps"] = [
                {
                    "bridges": {label: _chosen(b) for label, b in zip(labels, step.bridges.bridges, strict=True) if b},
                    "projection": _chosen(step.rule.projected.models[0]),
                }
                for step in learner.steps_
            ]
        elif isinstance(learner, OperatorPlanner):
            choices |= {"pooled_steps": learner.pooled_, "observation_drives": learner.observation_drives_}
        elif isinstance(learner, LatentClassAgent):
            choices |= {"classes": learner.n_classes_, "dependences": learner.dependences_}
        return choices


def _weak(data: Dataset) -> bool:
    groups = (data.action == action for action in range(data.n_actions))
    return any(proxy_strength(data.w[g], data.z[g], data.observation[g]).weak for g in groups if g.sum() >= MIN_ROWS)


def _chosen(part: Any) -> str:
    return f"{part.basis_.name}, penalty {part.penalty_:.3g}" if hasattr(part, "basis_") else type(part).__name__


def learner_for(agent: Agent, data: Dataset) -> Agent:
    """The unfitted learner that would do the work of ``agent.fit(data)``."""
    return agent._configured(data)[0] if type(agent) is SuperAgent else clone(agent)
