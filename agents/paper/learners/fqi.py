"""The paper's Algorithm 1, and its long-horizon learner. See "Proxies" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.agent.base import Agent
from agents.core.errors import NotApplicable
from agents.core.folds import assign_folds, details_of, next_seed
from agents.core.inputs import current
from agents.core.rare_actions import supported_in, warn_of_rare_actions
from agents.core.saving import saveable
from agents.evaluation.overrides import check_confidence
from agents.identification.proxies.requirements import memoryless_problem, require_proxies, warn_of_weak_proxies
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.per_action import ActionBridges, resolve_parts
from agents.paper.learners.fqi_margins import override_margins
from agents.paper.learners.fqi_overrides import established_overrides
from agents.regression.sieves.projections import Rule
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset, History
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class Step:
    """One step's bridges and rule.

    An override must be worth ``margins[recommendation, action]``, and stands only where ``overrides`` allows it.
    """

    bridges: ActionBridges
    rule: Rule
    margins: Array | None = None
    overrides: Array | None = None

    def as_saved(self) -> Step:
        """Acting needs no bridge, and one may hold rows."""
        return replace(self, bridges=replace(self.bridges, bridges=[]))

    def values(self, inputs: Array, recommendation: Array) -> Array:
        """Net of the margins."""
        values = self.rule.values(inputs)[:, 0]
        return values if self.margins is None else values - self.margins[recommendation]

    def choose(self, inputs: Array, recommendation: Array) -> Array:
        best = self.values(inputs, recommendation).argmax(axis=1)
        return best if self.overrides is None else np.where(self.overrides[recommendation, best], best, recommendation)


@saveable
@dataclass(eq=False, repr=False)
class ProximalFQI(Agent):
    """Fitted Q iteration on the current (observation, Z, recommendation). It assumes a memoryless U.

    Backwards from the last step, for each action a, on the rows where it was taken, it solves

        E[q_t(W, S, a) - R_t - q_{t+1}(W', S', nu_{t+1}(S', Z', A')) | Z, S] = 0,

    regresses each ``q_t(., a)`` on the policy's inputs, and lets ``nu_t`` be the argmax. An action with fewer than
    five rows at a step is not chosen there, with a warning. At a step that no logged episode reached, the policy
    follows the recommendation or, without one, repeats the last rule.

    Args:
        bridge: by default :class:`AutoBridge`.
        projection: any scikit-learn regressor. By default :class:`AutoProjection`, or cell means with a
            :class:`TabularBridge`.
        use_recommendation, use_z: what the policy may read. The bridge uses Z either way.
        confidence: such as 0.95. Learn on half of the episodes, and keep the recommendation unless the other half
            establishes a gain from overriding it. See ``docs/inference.md`` for what that guarantees.
        shrink: lean towards the recommendation as far as a step's estimated gains are mere noise. Without it, as in
            the paper, a seldom logged action often wins by chance.

    Attributes:
        steps_: a :class:`Step` for each step. A saved file leaves out its bridges.

    >>> import gymnasium as gym, confounded_envs as ce
    >>> env = gym.make("ConfoundedPOMDP-v0", horizon=2)
    >>> agent = ProximalFQI().fit(ce.collect(env, 2000, seed=0))
    >>> ce.evaluate(agent, env, seed=1).regret < 0.05
    True
    """

    _reads_past = False

    bridge: Bridge | None = None
    projection: Regressor | None = None
    use_recommendation: bool = True
    use_z: bool = True
    confidence: float | None = None
    shrink: bool = False
    seed: int | None = 0

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        require_proxies(type(self).__name__, data, "w", "z", advice="; for discrete data, try OperatorPlanner")
        bridge, projection = resolve_parts(self.bridge, self.projection, data)
        held_out = self._held_out(data, rng)
        warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data.action)))
        self.steps_: list[Step] = []
        future = np.zeros(len(data))  # Each episode's q_{t+1}, at the action of nu_{t+1}.
        later_squares = np.zeros(len(data))
        for t in reversed(range(data.lengths[~held_out].max())):
            rows = data.rows_at(t)
            each = np.arange(len(rows))
            episodes = data.episode[rows]
            actions = data.action[rows]
            advice = data.recommendation[rows]
            learn = ~held_out[episodes]
            details = details_of(data, rows[learn])
            allowed = supported_in(data, rows[learn])

            # Line 2: solve the bridge's equation for q(W, S, a).
            X, instruments = memoryless_problem(data, rows)
            target = data.reward[rows] + future[episodes]
            problem = X[learn], target[learn, None], instruments[learn], actions[learn]
            bridges = ActionBridges.fit(bridge, *problem, allowed, rng, details)
            q = bridges(X)

            # Lines 3 and 4: regress q(W, S, a) on (S, Z, A), and take the best a.
            inputs = self._columns(current(data, rows))
            step = Step(bridges, Rule.fit(projection, inputs[learn], q[learn], allowed, next_seed(rng), details))

            # Two kinds of caution, which the paper lacks.
            if self.shrink and self.use_recommendation and data.probability is None:
                squares = (target - q[each, 0, actions]) ** 2
                values = step.values(inputs, advice)[learn]
                margins = override_margins(data, rows[learn], squares[learn], later_squares[episodes[learn]], values)
                step = replace(step, margins=margins)
                later_squares[episodes] += squares
            if self.confidence is not None:
                proposed = step.choose(inputs, advice)
                overrides = established_overrides(data, rows, learn, target, q[:, 0], proposed, self.confidence)
                step = replace(step, overrides=overrides)

            self.steps_.insert(0, step)
            if t:
                future[episodes] = q[each, 0, step.choose(inputs, advice)]
        warn_of_rare_actions(data, [step.rule.allowed for step in self.steps_])

    def _held_out(self, data: Dataset, rng: np.random.Generator) -> Array:
        if self.confidence is None:
            return np.zeros(len(data), dtype=bool)
        check_confidence(self.confidence, self.use_recommendation, data)
        return assign_folds(data, 2, rng) == 1

    def _values_at(self, history: History) -> Array:
        step = self.steps_[min(history.t, len(self.steps_) - 1)]
        return step.values(self._columns(history), history.recommendation)

    def _act(self, history: History) -> Array:
        if history.t >= len(self.steps_) and self.use_recommendation:
            return history.recommendation
        step = self.steps_[min(history.t, len(self.steps_) - 1)]
        return step.choose(self._columns(history), history.recommendation)


@saveable
class ProximalBandit(ProximalFQI):
    """The paper's Algorithm 1: :class:`ProximalFQI`, with the same arguments, at a horizon of one.

    It solves ``E[q(W, S, a) - R | Z, S, A = a] = 0`` and picks the action with the largest ``E[q(W, S, a) | S, Z, A]``.
    """

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        if data.lengths.max() > 1:
            raise NotApplicable(f"ProximalBandit takes one step an episode, not {data.lengths.max()}: use ProximalFQI")
        super()._fit(data, rng)
