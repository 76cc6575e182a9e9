"""The paper's Algorithm 2. See "Operators and histories" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.agent.base import Agent
from agents.core.folds import details_of, next_seed
from agents.core.inputs import dummies
from agents.core.rare_actions import supported_in, warn_of_rare_actions
from agents.core.saving import saveable
from agents.identification.proxies.requirements import all_discrete, require_proxies, warn_of_weak_proxies
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.per_action import ActionBridges, resolve_parts
from agents.paper.estimators.histories import all_sequences, check_size, number_of, past, q_problem
from agents.regression.sieves.projections import Rule
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset, History
from confounded_envs.support import Array


@saveable
@dataclass(eq=False, repr=False)
class ProximalHistoryFQI(Agent):
    """Fitted Q iteration on whole histories, with O_0 as the instrument.

    With H the observations and executed actions so far, and c the recommendations so far, it solves, backwards and for
    every c and every action a,

        E[q_t(W_t, H, c, a) - R_t - q_{t+1}(W_{t+1}, H', (c, A_{t+1}), nu_{t+1}) | H, O_0, A_t = a] = 0.

    At the last step q does not depend on c, and its projection lets the logged actions play the recommendations. At
    earlier steps they play the executed actions, and c enters through q. Those projections are on logged histories,
    in which advice and action agree, so the policy is optimal only if U is memoryless. The cost is exponential in the
    horizon, and a job past 4,096 sequences of actions is refused.

    Args:
        bridge: by default :class:`TabularBridge` if all columns take few values, else :class:`AutoBridge`.
        projection: any scikit-learn regressor. By default cell means or :class:`AutoProjection`, to match.
        use_recommendation: whether the policy reads the recommendations so far.
        use_z: whether it reads the current Z.
        z_instrument: add each step's Z to the instruments. Where U is drawn afresh, O_0 alone identifies no bridge
            after the first.
    """

    bridge: Bridge | None = None
    projection: Regressor | None = None
    use_recommendation: bool = True
    use_z: bool = True
    z_instrument: bool = False
    seed: int | None = 0

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        name = type(self).__name__
        count = data.n_actions
        check_size(name, data, "Use OperatorPlanner for discrete data, or ProximalFQI if U is memoryless")
        require_proxies(name, data, "w", "z" if self.z_instrument else "o0", advice="; try OperatorPlanner")
        bridge, projection = resolve_parts(self.bridge, self.projection, data, tabular=all_discrete(data))
        first = data.starts
        instruments = np.hstack([data.o0, data.z[first]]) if self.z_instrument else data.o0
        warn_of_weak_proxies(data, data.w[first], instruments, data.observation[first], first)
        self.horizon_ = int(data.lengths.max())
        self.rules_: list[Rule] = []
        future = np.zeros((len(data), 1))  # Line 2: q_{T+1} = 0. It has a column for each c.
        for t in reversed(range(self.horizon_)):
            rows = data.rows_at(t)
            history = data.history(t)
            episodes = data.episode[rows]
            details = details_of(data, rows)
            each = np.arange(len(rows))
            allowed = supported_in(data, rows)

            # Lines 3 and 5: solve the bridge's equation for q_t.
            X, instruments = q_problem(data, rows, history, self.z_instrument)
            targets = data.reward[rows, None] + future[episodes]
            bridges = ActionBridges.fit(bridge, X, targets, instruments, data.action[rows], allowed, rng, details)
            q = bridges(X)

            # Lines 3 and 6: project q_t, for each executed sequence at the last step, and for each c before it.
            earlier = all_sequences(t, count)
            if self._swaps_roles(t):
                values = np.hstack([bridges(self._replace_actions(X, executed)) for executed in earlier])
            elif self.use_recommendation:
                q = values = q.reshape(len(rows), -1, count, count)[each, :, history.recommendation]
            else:
                values = q
            rule = Rule.fit(projection, self._inputs(history), values, allowed, next_seed(rng), details)
            self.rules_.insert(0, rule)

            # What the step before adds to its rewards: q_t at the action of nu_t, for each c.
            if self._swaps_roles(t):
                imagined = (_with_advice(history, c) for c in earlier)
                choices = np.column_stack([self._values(rule, case).argmax(axis=1) for case in imagined])
            else:
                choices = rule(self._inputs(history))
            future = np.zeros((len(data), choices.shape[1]))
            future[episodes] = np.take_along_axis(q, choices[..., None], axis=2)[..., 0]
        warn_of_rare_actions(data, [rule.allowed for rule in self.rules_])

    def _swaps_roles(self, t: int) -> bool:
        """Whether step t's projection reads past recommendations, with one problem for each executed sequence."""
        return self.use_recommendation and t == self.horizon_ - 1

    def _replace_actions(self, X: Array, executed: Array) -> Array:
        coded = dummies(executed[None], self.n_actions_)
        return np.hstack([X[:, : X.shape[1] - coded.size], np.repeat(coded, len(X), axis=0)])

    def _inputs(self, history: History) -> Array:
        given = history.recommendations[:, :-1] if self._swaps_roles(history.t) else history.actions
        if self.use_recommendation:
            given = np.column_stack([given, history.recommendation])
        known = past(history.observations, given, self.n_actions_)
        return np.hstack([known, history.z]) if self.use_z else known

    def _values(self, rule: Rule, history: History) -> Array:
        values = rule.values(self._inputs(history))
        if not self.use_recommendation:
            return values[:, 0]
        index = history.actions if self._swaps_roles(history.t) else history.recommendations[:, :-1]
        return values[np.arange(len(history)), number_of(index, self.n_actions_)]

    def _values_at(self, history: History) -> Array:
        return self._values(self.rules_[min(history.t, len(self.rules_) - 1)], history)

    def _act(self, history: History) -> Array:
        return self._values_at(history).argmax(axis=1)


def _with_advice(history: History, earlier: Array) -> History:
    advice = np.column_stack([np.tile(earlier, (len(history), 1)), history.recommendation])
    return History(history.observations, history.zs, advice, history.actions)
