"""Baselines that regress on what was logged, and so ignore confounding or take W for U."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.agent.base import Agent
from agents.core.folds import details_of, next_seed
from agents.core.inputs import current
from agents.core.rare_actions import supported_in, warn_of_rare_actions
from agents.core.saving import saveable
from agents.paper.bridges.per_action import resolve_parts
from agents.regression.sieves.projections import Projected, Rule
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot


@dataclass(eq=False, repr=False)
class _Regressing(Agent):
    """A baseline that regresses on the observation and Z. In the log the recommendation is the action itself."""

    use_recommendation = False

    projection: Regressor | None = None
    use_z: bool = True
    seed: int | None = 0


@saveable
class NaiveFQI(_Regressing):
    """Ordinary fitted Q iteration, which reads a logged action's outcomes as its effect.

    Args:
        projection: any scikit-learn regressor. By default :class:`AutoProjection`.
        use_z: whether Z joins the observation.
    """

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        regressor = resolve_parts(None, self.projection, data)[1]
        self.steps_: list[list[Projected | None]] = []
        future = np.zeros(len(data))
        for t in reversed(range(data.lengths.max())):
            rows = data.rows_at(t)
            inputs = self._columns(current(data, rows))
            self.steps_.insert(0, _fit_each_action(regressor, inputs, future, data, rows, rng))
            future[data.episode[rows]] = _values(self.steps_[0], inputs).max(axis=1)
        warn_of_rare_actions(data, [np.array([q is not None for q in step]) for step in self.steps_])

    def _act(self, history: History) -> Array:
        return _values(self.steps_[min(history.t, len(self.steps_) - 1)], self._columns(history)).argmax(axis=1)


@saveable
class BehaviorCloning(_Regressing):
    """The logged action that is likeliest given the observation and Z. The arguments are :class:`NaiveFQI`'s."""

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        regressor = resolve_parts(None, self.projection, data)[1]
        rows = np.arange(len(data.action))
        taken = one_hot(data.action, data.n_actions)[:, None]
        logged = np.bincount(data.action, minlength=data.n_actions) > 0
        inputs = self._columns(current(data, rows))
        self.rule_ = Rule.fit(regressor, inputs, taken, logged, next_seed(rng), details_of(data, rows))

    def _act(self, history: History) -> Array:
        return self.rule_(self._columns(history))[:, 0]


@saveable
@dataclass(eq=False, repr=False)
class ProxyAdjustedFQI(Agent):
    """Fitted Q iteration that adjusts for W as if it were U. It is right only if W measures U without error.

    Backwards from the last step, it regresses each action's outcomes on the observation, Z and W, and then regresses
    those fits on what the policy sees. Without a W it adjusts for nothing.

    Args:
        projection: any scikit-learn regressor, for both regressions. By default :class:`AutoProjection`.
        use_recommendation, use_z: what the policy may read.
    """

    projection: Regressor | None = None
    use_recommendation: bool = True
    use_z: bool = True
    seed: int | None = 0

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        regressor = resolve_parts(None, self.projection, data)[1]
        self.rules_: list[Rule] = []
        future = np.zeros(len(data))
        for t in reversed(range(data.lengths.max())):
            rows = data.rows_at(t)
            adjusted = np.hstack([data.observation[rows], data.z[rows], data.w[rows]])
            fits = _fit_each_action(regressor, adjusted, future, data, rows, rng)
            q = _values(fits, adjusted)[:, None]
            inputs = self._columns(current(data, rows))
            allowed = supported_in(data, rows)
            self.rules_.insert(0, Rule.fit(regressor, inputs, q, allowed, next_seed(rng), details_of(data, rows)))
            future[data.episode[rows]] = q[np.arange(len(rows)), 0, self.rules_[0](inputs)[:, 0]]
        warn_of_rare_actions(data, [rule.allowed for rule in self.rules_])

    def _act(self, history: History) -> Array:
        return self.rules_[min(history.t, len(self.rules_) - 1)](self._columns(history))[:, 0]


def _fit_each_action(
    regressor: Regressor, inputs: Array, future: Array, data: Dataset, rows: Array, rng: np.random.Generator
) -> list[Projected | None]:
    """Regressions of these rows' rewards, plus their episodes' ``future``. An action with too few rows has none."""
    target = (data.reward[rows] + future[data.episode[rows]])[:, None]

    def fit(taken: Array) -> Projected:
        return Projected.fit(regressor, inputs[taken], target[taken], next_seed(rng), details_of(data, rows[taken]))

    return [fit(data.action[rows] == a) if allowed else None for a, allowed in enumerate(supported_in(data, rows))]


def _values(fits: list[Projected | None], inputs: Array) -> Array:
    return np.hstack([q.predict(inputs) if q else np.full((len(inputs), 1), -np.inf) for q in fits])
