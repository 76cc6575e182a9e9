"""How thin the log is at a state, a U and an action: the leverage of random features there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.coding import Logged
from agents.models.world.networks import joined, sigmoid, single
from confounded_envs import Dataset
from confounded_envs.support import Array

BENDS = 24
USUAL = 0.95  # The quantile of the logged rows' own leverages, from which the log counts as thin.


def overridden_share(data: Dataset) -> float:
    return float(((data.action != data.recommendation) | ~data.advised).mean())


def random_bends(rng: np.random.Generator, inputs: int) -> Array:
    """(inputs + 1, bends). Each bend reads about three inputs."""
    slopes = rng.standard_normal((inputs, BENDS)) * (rng.random((inputs, BENDS)) < 3 / inputs)
    slopes /= np.linalg.norm(slopes, axis=0) + 1e-9
    return np.vstack([2 * slopes, 2 * rng.standard_normal(BENDS)]).astype(np.float32)


def features(bends: Array, state: Array, u: Array, clock: Array) -> Array:
    x = joined(state, u)
    bent = x @ bends[:-1] + bends[-1]
    return joined(0 * clock[:, :1] + 1, clock, x, bent * sigmoid(bent) / 2)


def inverse_grams(X: Array, action: Array, weight: Array) -> Array:
    """(actions, features, features). ``action`` is (rows, actions) indicators."""
    X = X.astype(float)
    grams = np.array([(X[taken].T * weight[taken]) @ X[taken] for taken in action.T > 0])
    return np.linalg.inv(grams + np.eye(X.shape[1]))


class Coverage(NamedTuple):
    """``usual`` is the leverage from which the log counts as thin."""

    bends: Array
    inverses: Array
    usual: Array

    @classmethod
    def fit(cls, rows: Logged, u: Array, rng: np.random.Generator) -> Coverage:
        bends = random_bends(rng, rows.state.shape[1] + u.shape[1])
        X = features(bends, rows.state, u, rows.clock)
        inverses = inverse_grams(X, rows.action, rows.weight).astype(np.float32)
        some = rng.permutation(len(X))[:5000]
        own = (_leverages(X[some], inverses) * rows.action[some]).sum(axis=1)
        return cls(bends, inverses, single(np.quantile(own, USUAL)))

    def excess(self, state: Array, u: Array, clock: Array) -> Array:
        """(rows, actions)."""
        return (_leverages(features(self.bends, state, u, clock), self.inverses) - self.usual).clip(0)


def _leverages(X: Array, inverses: Array) -> Array:
    """(rows, actions): the standard error of a least-squares fit there, in standard deviations of the noise."""
    return ((X @ inverses) * X).sum(axis=2).T.clip(0) ** 0.5
