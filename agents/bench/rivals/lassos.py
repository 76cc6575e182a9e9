"""Two simple rivals for one step with proxies, which the ``tables`` suite sets beside SuperAgent."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import QuantileTransformer, StandardScaler

from agents.core.inputs import dummies
from agents.regression.ridge import residuals_after
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot


def _lasso(X: Array, y: Array) -> LassoCV:
    return LassoCV(cv=5, tol=1e-3).fit(X, y)


def _with_constant(*columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns[0])), *columns])


class Lasso2SLS:
    """Predicts W from (S, Z, A) by a lasso, and then each action's reward from S and that prediction by another."""

    def _inputs(self, history: History) -> tuple[Array, Array]:
        scaled = self.scaler.transform(np.hstack([history.observation, history.z]))
        state = scaled[:, : history.observation.shape[1]]
        return state, np.hstack([scaled, one_hot(history.recommendation, self.n_actions)])

    def _regressors(self, history: History) -> Array:
        state, instruments = self._inputs(history)
        return np.column_stack([state, *(first.predict(instruments) for first in self.first)])

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        self.n_actions = data.n_actions
        self.scaler = StandardScaler().fit(np.hstack([data.observation, data.z]))
        self.first = [_lasso(self._inputs(data.history(0))[1], w / w.std()) for w in data.w.T]
        X = self._regressors(data.history(0))
        self.second = [_lasso(X[data.action == a], data.reward[data.action == a]) for a in range(data.n_actions)]
        return self

    def act(self, history: History) -> Array:
        X = self._regressors(history)
        return np.argmax([second.predict(X) for second in self.second], axis=0)


class SharedLasso:
    """One bridge ``b(S) + beta W + a (tau(S) + gamma W)``, on normal scores and their squares.

    b keeps the columns that a lasso selects for R, W, Z or A, and tau is a lasso on what b leaves. An override must
    clear a margin that grows with the variance of its gain.
    """

    def _state(self, observation: Array) -> Array:
        scores = self.scores.transform(observation[:, self.many]).clip(-3, 3) if self.many.any() else observation[:, :0]
        return np.hstack([observation[:, ~self.many], scores, scores**2])

    def _instruments(self, state: Array, z: Array, advice: Array) -> Array:
        codes = dummies(advice, self.n_actions)
        return _with_constant(state[:, self.kept], z, codes, *(code[:, None] * z for code in codes.T))

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        self.n_actions = data.n_actions
        self.many = np.array([len(np.unique(x)) > 10 for x in data.observation.T])
        if self.many.any():
            scores = QuantileTransformer(n_quantiles=min(len(data), 200), output_distribution="normal", random_state=0)
            self.scores = scores.fit(data.observation[:, self.many])
        self.scaler = StandardScaler().fit(self._state(data.observation))
        state = self.scaler.transform(self._state(data.observation))
        codes = dummies(data.action, data.n_actions)
        self.kept = np.any([_lasso(state, y).coef_ != 0 for y in (data.reward, *data.w.T, *data.z.T, *codes.T)], axis=0)
        instruments = self._instruments(state, data.z, data.action)
        self.first = np.linalg.lstsq(instruments, data.w, rcond=1e-10)[0]
        w = instruments @ self.first

        plain = np.column_stack([code[:, None] * _with_constant(w) for code in codes.T])
        shared = _with_constant(state[:, self.kept], w)
        varying = np.hstack([code[:, None] * state for code in codes.T])
        left = residuals_after(np.hstack([shared, plain]), np.column_stack([data.reward, varying]))[0]
        self.tau = _lasso(left[:, 1:], left[:, 0]).coef_
        rest = data.reward - varying @ self.tau
        self.gamma = np.linalg.lstsq(np.hstack([shared, plain]), rest, rcond=1e-10)[0][shared.shape[1] :]

        effects = residuals_after(shared, np.hstack([plain, varying[:, self.tau != 0]]))[0]
        self.covariance = (left[:, 0] - left[:, 1:] @ self.tau).var() * np.linalg.pinv(effects.T @ effects)
        gains = self._gains(data.history(0))[0]
        self.spread = float(np.sqrt((gains**2).sum(axis=0).mean() / (data.n_actions - 1))) or 1.0
        return self

    def _gains(self, history: History) -> tuple[Array, Array]:
        """Each action's gain over the advice, and its variance: (actions, rows)."""
        state = self.scaler.transform(self._state(history.observation))
        advice = history.recommendation
        w = _with_constant(self._instruments(state, history.z, advice) @ self.first)
        coefficients = np.append(self.gamma, self.tau[self.tau != 0])
        means = []
        variances = []
        for action in range(self.n_actions):
            taken = dummies(np.full(len(advice), action), self.n_actions)
            change = (taken - dummies(advice, self.n_actions)).T[..., None]
            terms = np.hstack([*(change * w), np.hstack(list(change * state))[:, self.tau != 0]])
            means.append(terms @ coefficients)
            variances.append(np.einsum("ij,ij->i", terms @ self.covariance, terms))
        return np.array(means), np.array(variances)

    def act(self, history: History) -> Array:
        means, variances = self._gains(history)
        return (means - 2 * variances / self.spread).argmax(axis=0)
