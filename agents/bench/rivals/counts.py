"""A count model with a latent U, and pessimism by counts, for finite problems."""

from __future__ import annotations

from typing import Self

import numpy as np
from sklearn.mixture import GaussianMixture

from agents.regression.cells import cell_grams, cell_sums, find_cells, is_discrete, number_cells
from confounded_envs import Dataset, History
from confounded_envs.support import Array, cell_index

MAX_LEVELS = 5
BANDS = 8  # A continuous proxy is cut into this many.
ROUNDS = 20
SMOOTHING = 0.5
FEW = 2.0  # A move that was made less often counts as the state's worst.


class LatentCounts:
    """EM over a U that is drawn afresh given the state, and then planning as if U will be seen.

    U has as many levels as a discrete W or, for a continuous one, as a Gaussian mixture of (Z, W) has by BIC. A move
    that was made n times loses ``pessimism / sqrt(1 + n)`` standard deviations of the reward and the next value.
    """

    def __init__(self, pessimism: float = 3.0, seed: int = 0) -> None:
        self.pessimism = pessimism
        self.seed = seed

    def fit(self, data: Dataset) -> Self:
        data = data.flattened()
        self.cells, state = number_cells(data.observation)
        self.z_edges = _edges(data.z[:, 0])
        w_edges = _edges(data.w[:, 0])
        z = np.searchsorted(self.z_edges, data.z[:, 0])
        w = np.searchsorted(w_edges, data.w[:, 0])
        states = len(self.cells)
        actions = data.n_actions
        move = state * data.n_actions + data.action
        following = np.where(np.roll(data.t, -1) > 0, np.roll(state, -1), states)
        outcome = cell_index(np.column_stack([move, following]))
        posterior = self._first_guess(data, w)
        for _ in range(ROUNDS):
            self.z_law, w_law = (_law(cell_sums(x, posterior, x.max() + 1)) for x in (z, w))
            counts = cell_sums(move, posterior, states * actions)
            self.joint = counts.reshape(states, actions, -1) + SMOOTHING * posterior.mean(axis=0)
            others = cell_sums(outcome, posterior, outcome.max() + 1)[outcome] - posterior
            moved = (others + SMOOTHING) / (counts[move] - posterior + 4 * SMOOTHING)
            before = self.joint[state, data.action] * self.z_law[z] * w_law[w]
            posterior = _law((before * moved).T).T
        self.q = self._plan(data, move, following, _law(before.T).T, posterior)
        return self

    def _first_guess(self, data: Dataset, w: Array) -> Array:
        if is_discrete(data.w):
            return _law((w == np.arange(w.max() + 1)[:, None]) + 0.2).T
        both = np.column_stack([data.z[:, 0], data.w[:, 0]])
        some = np.random.default_rng(self.seed).permutation(both)[:5000]
        mixtures = (GaussianMixture(k, covariance_type="spherical", random_state=0) for k in range(2, MAX_LEVELS + 1))
        return min((each.fit(some) for each in mixtures), key=lambda each: each.bic(some)).predict_proba(both)

    def _plan(self, data: Dataset, move: Array, following: Array, belief: Array, posterior: Array) -> list[Array]:
        """Each step's ``Q[s, a, u]``. A move that the horizon cut counts only for its reward."""
        shape = self.joint.shape
        size = self.joint.shape[0] * self.joint.shape[1]
        average = np.linalg.lstsq(belief, data.reward, rcond=1e-8)[0]
        moment = cell_sums(move, belief * (data.reward - belief @ average)[:, None], size)
        ridge = 0.01 + 10 * (np.eye(shape[2]) - 1 / shape[2])  # U's part in one move's reward is shrunk.
        gram = cell_grams(move, belief, size) + ridge / shape[2]
        reward = average + np.linalg.solve(gram, moment[..., None])[..., 0]
        shown = posterior * (data.t + 1 < data.horizon)[:, None]
        counts = cell_sums(move, shown, size)
        chance = self.joint.sum(axis=1) / self.joint.sum(axis=(1, 2))[:, None]
        value = np.zeros(shape[0] + 1)
        qs = list[Array]()
        for _ in range(data.horizon):
            onward = value[following]
            mean = (cell_sums(move, shown * onward[:, None], size) + 1e-3 * onward.mean()) / (counts + 1e-3)
            spread = (data.reward + onward - (posterior * (reward + mean)[move]).sum(axis=1)).std()
            q = (reward + mean - self.pessimism * spread / np.sqrt(1 + counts)).reshape(shape)
            qs.insert(0, np.where(counts.reshape(shape) < FEW, q.min(axis=1, keepdims=True) - 1e-3 * spread, q))
            value = np.append((qs[0].max(axis=1) * chance).sum(axis=1), 0)
        return qs

    def act(self, history: History) -> Array:
        state = find_cells(self.cells, history.observation)
        advice = history.recommendation
        belief = self.joint[state, advice] * self.z_law[np.searchsorted(self.z_edges, history.z[:, 0])]
        best = np.einsum("nu,nau->na", belief, self.q[history.t][state]).argmax(axis=1)
        return np.where(state < 0, advice, best)


def _edges(proxy: Array) -> Array:
    values = np.unique(proxy)
    return values[:-1] if len(values) <= BANDS else np.quantile(proxy, np.arange(1, BANDS) / BANDS)


def _law(counts: Array) -> Array:
    """Each column as chances."""
    return (counts + 1e-12) / (counts + 1e-12).sum(axis=0)
