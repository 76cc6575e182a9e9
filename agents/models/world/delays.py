"""Which earlier actions the laws are offered: those that seem to bear on a reward or a next state, beside U.

The screen errs towards offering one. Held-out episodes then decide whether the arrow stays open.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from agents.models.world.memory import Delays
from agents.models.world.networks import single
from agents.regression.ridge import residuals_after
from agents.regression.sample import subsample
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

MAX_LAG = 12
FADING = 0.8
MAX_READ = 6
MAX_COLUMNS = 64  # Of what is read, with one for each action.
SCREENED_ROWS = 30_000
SCREENED_COLUMNS = 16  # Of the state.
CHANCE = 0.01  # Of offering any, in a log that has no delayed effect.


def registers_of(delays: Delays, data: Dataset) -> Array:
    """(rows, registers, actions), before each row's action."""
    taken = single(one_hot(data.action, data.n_actions))
    registers = np.zeros((len(taken), len(delays.entering), data.n_actions), dtype=np.float32)
    for t in range(1, data.lengths.max() if registers.size else 0):
        rows = data.rows_at(t)
        registers[rows] = delays.after(registers[rows - 1], taken[rows - 1])
    return registers


def _every_delay(steps: int) -> Delays:
    """Its registers are the total of the earlier actions, a fading mean of them, and each of the last few."""
    lags = min(MAX_LAG, steps - 1)
    passing = np.eye(2 + lags, k=-1)
    passing[:3] = 0
    passing[:2, :2] = np.diag([1, FADING])
    entering = np.zeros(2 + lags)
    entering[:3] = 2 / steps, 1 - FADING, 1
    return Delays(single(passing), single(entering), single(np.eye(2 + lags)), single(0))


def delays_of(data: Dataset, state: Array, reading: Array, clues: Array) -> Delays:
    """``reading`` is what W shows of U, and the ``clues`` are its instruments."""
    every = _every_delay(int(data.lengths.max()))
    rows = subsample(data, np.random.default_rng(0), SCREENED_ROWS)
    registers = registers_of(every, data)[rows]
    chosen = _screened(data, rows, registers, state, reading, clues)
    kept = max(chosen, default=-1) + 1
    delays = Delays(every.passing[:kept, :kept], every.entering[:kept], every.read[chosen, :kept], single(0))
    return replace(delays, centre=delays(registers[:, :kept]).mean(axis=0))


def _screened(data: Dataset, rows: Array, registers: Array, state: Array, reading: Array, clues: Array) -> list[int]:
    """The clearest register joins a two-stage regression, until none is clear. Each is tried alone, and times U."""
    goes_on = np.roll(data.t, -1)[rows] > 0
    targets = np.column_stack([data.reward[rows], np.roll(state, -1, axis=0)[rows, :SCREENED_COLUMNS]])
    action = one_hot(data.action[rows], data.n_actions)
    early = one_hot(data.t[rows].clip(max=MAX_LAG), MAX_LAG + 1)
    given = np.hstack([state[rows], action, early, data.t[rows, None] / data.horizon])
    earlier = registers[..., 1:].astype(float)
    instruments = np.hstack([given, clues[rows], earlier.reshape(len(rows), -1)])
    forecast = reading[rows] - residuals_after(instruments, reading[rows])[0]

    def terms(hidden: Array, places: list[int] | slice) -> Array:
        """(rows, registers, terms)."""
        return np.concatenate([earlier[:, places], earlier[:, places] * hidden[:, :1, None]], axis=2)

    def known(hidden: Array) -> Array:
        level = hidden[:, :1]
        return np.hstack([given, hidden, level**2, level * action, terms(hidden, chosen).reshape(len(rows), -1)])

    chosen: list[int] = []
    tried = terms(forecast, slice(None))
    bar = stats.chi2.isf(CHANCE / (tried.shape[1] * (targets.shape[1] + 1)), tried.shape[2])
    parts = (goes_on, targets), (~goes_on, targets[:, :1])
    while len(chosen) < min(MAX_READ, MAX_COLUMNS // data.n_actions):
        X, Z = known(reading[rows]), known(forecast)
        found = np.max([_scores(X[own], Z[own], tried[own], y[own]) for own, y in parts], axis=0)
        found[chosen] = 0
        if found.max() < bar:
            break
        chosen.append(int(found.argmax()))
    return sorted(chosen)


def _scores(X: Array, Z: Array, terms: Array, targets: Array) -> Array:
    """For each register, its terms' largest chi-square over the targets, beside X with the instruments Z."""
    count, registers, width = terms.shape
    if count < 5 * (X.shape[1] + width):
        return np.zeros(registers)
    inverse = np.linalg.pinv(Z.T @ X, rtol=1e-9)
    errors = targets - X @ (inverse @ (Z.T @ targets))
    errors /= errors.std(axis=0) + 1e-3 * targets.std(axis=0) + 1e-12
    flat = terms.reshape(count, -1)
    new = (flat - Z @ (inverse.T @ (X.T @ flat))).reshape(terms.shape).transpose(1, 2, 0)
    moments = new @ errors
    grams = new @ new.transpose(0, 2, 1) + 1e-4 * count * np.eye(width)
    return (moments * np.linalg.solve(grams, moments)).sum(axis=1).max(axis=1)
