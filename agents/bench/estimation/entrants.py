"""The suite's own estimators. Stored runs and folders of results know them by this module's name."""

from __future__ import annotations

import numpy as np
from scipy import linalg, stats

from agents.bench.estimation.answers import Answer
from agents.bench.estimation.unconfounded import UnconfoundedEstimator, memory_of, replay
from agents.evaluation.appraisal import Estimate
from agents.reports.estimate import estimate_value
from confounded_envs import Dataset, Policy
from confounded_envs.support import Array, one_hot

SHARED_PENALTY = 0.01  # On the weights that the actions have in common.
OWN_PENALTY = 3.0  # On each action's departure from those.
RESAMPLES = 400
LEAST_EFFECTIVE = 100  # Episodes.


class EstimateValue:
    """:func:`agents.estimate_value`, by default with the method that it chooses itself."""

    def __init__(self, method: str = "auto", seed: int = 0) -> None:
        self.method = method
        self.seed = seed

    def fit(self, data: Dataset) -> None:
        self.data = data

    def estimate(self, policy: Policy) -> Estimate:
        return estimate_value(policy, self.data, method=self.method, seed=self.seed)


class WeightedImportanceSampling(UnconfoundedEstimator):
    """Per decision (Precup, Sutton and Singh, 2000): the sum over steps t of ``sum_i w_it r_it / sum_i w_it``.

    ``w_it`` is the product, up to step t of episode i, of ``pi(a | x) / mu(a | x)``, with pi averaged over the advice.
    An episode that has ended keeps its weight and earns 0. The interval is a percentile bootstrap of episodes, with mu
    held fixed. It is trusted if the last weights count as at least 100 episodes.
    """

    def estimate(self, policy: Policy) -> Answer:
        data = self.data
        rng = np.random.default_rng(self.seed)
        taken = np.arange(len(data.action)), data.action
        ratios = replay(policy, data, self.expert, rng).averaged[taken] / self.expert[taken]
        weights = np.cumprod(self._by_episode(ratios, after_the_end=1.0), axis=1)
        rewards = self._by_episode(data.reward, after_the_end=0.0)
        if not weights[:, -1].any():
            raise ValueError("the policy would have played none of the logged episodes")
        weights = weights / weights.max(axis=0)

        value = float(((weights * rewards).sum(axis=0) / weights.sum(axis=0)).sum())
        counts = rng.exponential(size=(RESAMPLES, len(data)))  # Rubin's bootstrap, which never drops every weight.
        resampled = (counts @ (weights * rewards) / (counts @ weights)).sum(axis=1)
        low, high = np.quantile(resampled, [0.025, 0.975])
        effective = weights[:, -1].sum() ** 2 / (weights[:, -1] ** 2).sum()
        return Answer(value, min(low, value), max(high, value), trusted=effective >= LEAST_EFFECTIVE)

    def _by_episode(self, column: Array, after_the_end: float) -> Array:
        table = np.full((len(self.data), self.data.lengths.max()), after_the_end)
        table[self.data.episode, self.data.t] = column
        return table


class FittedQEvaluation(UnconfoundedEstimator):
    """Fitted Q evaluation (Le, Voloshin and Yue, 2019), by ridge regression on the features of the state x.

    Backwards from the last step, it regresses ``r + sum_a pi(a | x', advice') Q_{t+1}(x', a)`` on x and the action.

    Q does not read the current advice, but x includes a memory of the earlier advice, as the policy may have one. The
    last step is fitted on its own rows, since a task may pay only then. Every other step uses all the other rows.

    The estimate is linear in each regression's targets, so its standard error follows by the delta method, with an
    episode as one draw. The method has no check of its own, so it trusts every interval.
    """

    def estimate(self, policy: Policy) -> Answer:
        data = self.data
        played = replay(policy, data, self.expert, np.random.default_rng(self.seed))
        features = np.hstack([self.features, memory_of(one_hot(played.advice, data.n_actions), data)])
        is_last = data.t == data.horizon - 1
        regressions = [_Regression(features, data, ~is_last)] * (data.horizon - 1)
        regressions.append(_Regression(features, data, is_last))
        goes_on = data.t + 1 < data.lengths[data.episode]
        taken = np.arange(len(data.action)), data.action

        values = np.zeros(len(data.action))
        residuals: list[Array] = []
        for regression in reversed(regressions):
            targets = data.reward + goes_on * np.roll(values, -1)
            q = features @ regression.weights(targets)
            values = (played.as_advised * q).sum(axis=1)
            residuals.insert(0, targets - q[taken])
        value = float(values[data.starts].mean())

        # Forwards, how much each row's value counts in the estimate, and so how much each row's target does.
        influence = (values[data.starts] - value) / len(data)
        reliance = (data.t == 0) / len(data)
        for regression, residual in zip(regressions, residuals, strict=True):
            sway = regression.sway(features.T @ (reliance[:, None] * played.as_advised))
            influence += np.bincount(data.episode, sway * residual)
            reliance = np.roll(sway * goes_on, 1)
        reach = float(stats.norm.ppf(0.975) * np.linalg.norm(influence))
        return Answer(value, value - reach, value + reach, trusted=True)


class _Regression:
    """Ridge regression on some rows, with weights for each action that are shrunk towards their mean."""

    def __init__(self, features: Array, data: Dataset, used: Array) -> None:
        self.features = features
        self.taken = one_hot(data.action, data.n_actions) * used[:, None]
        blocks = [features[rows] for rows in self.taken.T.astype(bool)]
        mean = np.full((data.n_actions, data.n_actions), 1 / data.n_actions)
        across_actions = SHARED_PENALTY * mean + OWN_PENALTY * (np.eye(data.n_actions) - mean)
        penalty = np.kron(across_actions, np.eye(features.shape[1]))
        self.factor = linalg.cho_factor(linalg.block_diag(*(block.T @ block for block in blocks)) + penalty)

    def _solve(self, moments: Array) -> Array:
        return linalg.cho_solve(self.factor, moments.T.ravel()).reshape(moments.T.shape).T

    def weights(self, targets: Array) -> Array:
        """(features, actions)."""
        return self._solve(self.features.T @ (self.taken * targets[:, None]))

    def sway(self, direction: Array) -> Array:
        """The derivative of ``(direction * weights).sum()`` by each row's target."""
        return (self.features @ self._solve(direction) * self.taken).sum(axis=1)
