"""How many directions of U the log shows, and whether they persist."""

from __future__ import annotations

import numpy as np

from agents.regression.ridge import residuals_after
from agents.regression.sample import TESTED_ROWS, subsample
from agents.regression.scaling import KNEE, Scaling
from agents.regression.strength import controls_for
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

MAX_SIZE = 16
MAX_COLUMNS = 64  # Of a proxy, here.
SHOWN = 3.0  # Standard errors by which a direction's correlation must hold on other episodes.
PERSISTENT = 0.1  # The least such correlation with the step before that is worth a model of the past.


def shared_directions(now: Array, clues: Array, given: Array, episode: Array) -> tuple[Array, Array]:
    """The canonical directions of ``now`` that the clues predict, and their correlations on held-out episodes.

    They are found on half of the episodes and tested on the others. One that fails, and any after it, gets 0.
    """
    left = residuals_after(given, np.hstack([now, clues]))[0]
    clues = left[:, now.shape[1] :]
    now = left[:, : now.shape[1]]
    tested = episode % 2 == 1
    first, second = _canonical(now[~tested], clues[~tested])
    x = now[tested] @ first
    y = clues[tested] @ second
    products = x * y / (x.std(axis=0) * y.std(axis=0) + 1e-12)
    errors = np.array([np.linalg.norm(np.bincount(episode[tested], each - each.mean())) for each in products.T])
    holds = np.cumprod(products.sum(axis=0) > SHOWN * errors + 1e-9)
    return _canonical(now, clues)[0], products.mean(axis=0) * holds


def _canonical(x: Array, y: Array) -> tuple[Array, Array]:
    first = _whitening(x)
    second = _whitening(y)
    left, _, right = np.linalg.svd((x @ first).T @ (y @ second), full_matrices=False)
    return first @ left, second @ right.T


def _whitening(x: Array) -> Array:
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    return vectors / np.sqrt(np.maximum(values, 0) + 1e-4)


def persistence(data: Dataset) -> float:
    """How well the last step predicts this step's signs of U, given the state. It is 0 unless other episodes agree.

    The signs are W. Without it they are Z, the reward and the next state, given the action.
    """
    rows = subsample(data, np.random.default_rng(0), TESTED_ROWS)
    rows = rows[data.t[rows] > 0]
    if len(np.unique(data.episode[rows] % 2)) < 2:
        return 0.0
    state, z, w, reward = map(_scaled, (data.observation, data.z, data.w, data.reward[:, None]))
    action = one_hot(data.action, data.n_actions)
    if data.w.size:
        change = _scaled(data.observation[rows] - data.observation[rows - 1])
        now = w[rows]
        clues = np.hstack([np.hstack([w, z, action])[rows - 1], change])
        given = controls_for(data.observation[rows], now)
    else:
        goes_on = np.roll(data.t, -1)[:, None] > 0
        now = np.hstack([z, reward, np.roll(state, -1, axis=0) * goes_on])[rows]
        clues = np.hstack([z, reward, state, action])[rows - 1]
        given = np.hstack([controls_for(data.observation[rows], now), action[rows], data.t[rows, None]])
    return float(shared_directions(now, clues, given, data.episode[rows])[1].max())


def _scaled(columns: Array) -> Array:
    return Scaling.fit(columns[:, :MAX_COLUMNS], KNEE)(columns[:, :MAX_COLUMNS])
