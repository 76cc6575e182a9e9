"""The terms of the bridge, and what is known before each outcome. They read a log's own columns, and no U."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from agents.encoding.encoding import Encoding
from agents.encoding.variables import find_variables
from agents.regression.cells import is_discrete
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

STATE_SIZE = 6  # The directions of the state that are multiplied with anything.
PROXY_SIZE = 4
MAX_COLUMNS = 160  # Of the terms that read the action, and again of the others.
DELAYS = 3  # Steps by which an action's effect may come late, unless the log shows signs of a longer delay.
MEMORIES = (0.5, 0.9)  # What a fading sum keeps at each step.
# How far the world's f may be off in each kind of term, as a share of a step's noise.
LEVELS, LINES, CURVES = 0.5, 0.15, 0.1
KINKS = np.array([-1, 0, 1], dtype=np.float32)
FEW_VALUES = 5  # A proxy with no more is a category.


def least_squares(X: Array, Y: Array) -> Array:
    """For columns whose scale is about 1."""
    return np.linalg.solve((X.T @ X).astype(float) + 1e-4 * len(X) * np.eye(X.shape[1]), X.T @ Y).astype(X.dtype)


def products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def earlier(values: Array, data: Dataset, steps: int = 1) -> Array:
    return np.roll(values, steps, axis=0) * (data.t >= steps)[:, None]


def fading(values: Array, data: Dataset) -> Array:
    """Of each episode's earlier values, for each of the memories."""
    kept = np.repeat(MEMORIES, values.shape[1]).astype(np.float32)
    sums = np.tile(earlier(values, data), len(MEMORIES)) * np.sqrt(1 - kept)
    for t in range(2, data.lengths.max()):
        rows = data.rows_at(t)
        sums[rows] += kept * sums[rows - 1]
    return sums


def _leading(X: Array, related: Array, most: int) -> Array:
    """A matrix that takes X to the directions that go most with ``related``, or leaves a few columns as they are."""
    if X.shape[1] <= most:
        return np.eye(X.shape[1], dtype=np.float32)
    X = X - X.mean(axis=0)
    slopes = least_squares(X, (related / (related.std(axis=0) + 1e-9)).astype(np.float32))
    fitted = X @ slopes
    directions = slopes @ np.linalg.eigh(fitted.T @ fitted)[1][:, ::-1][:, :most]
    return directions / ((X @ directions).std(axis=0) + 1e-6)


@dataclass(frozen=True)
class _Columns:
    """One role's, centred and on a robust scale. A skewed number is read by its ranks."""

    encoding: Encoding
    scaling: Scaling

    @classmethod
    def fit(cls, X: Array, encoding: Encoding | None = None) -> _Columns:
        if encoding is None:
            coded = [is_discrete(column[:, None], FEW_VALUES) for column in X.T]
            encoding = Encoding(X.shape[1], find_variables(X, coded))
        numbers = encoding(X)
        return cls(encoding, replace(Scaling.fit(numbers, KNEE), centre=numbers.mean(axis=0)))

    def __call__(self, X: Array) -> Array:
        return self.scaling(self.encoding(X)).astype(np.float32)


class Steps(NamedTuple):
    """Some episodes' rows, as numbers of scale 1.

    Attributes:
        leading: the few directions of the state that matter most.
        w: the same of W. A trial without W has instead what its earlier steps and Z say of the reward.
        left: the share of the steps that are still to come.
        clock: how near the end is, and whether this is the last step.
        stake: how much the reward varies at this step, as a share of the most.
        delays: how many of the earlier actions are read.
    """

    data: Dataset
    state: Array
    leading: Array
    z: Array
    w: Array
    action: Array
    advice: Array
    left: Array
    clock: Array
    stake: Array
    delays: int

    def delayed(self, count: int | None = None) -> Array:
        """The last few actions."""
        return np.hstack([earlier(self.action, self.data, steps + 1) for steps in range(count or self.delays)])

    def experts_side(self) -> Array:
        """What tells of U, and shares no error with W: the state, and Z, the advice and the actions so far."""
        advice = np.hstack([self.advice, products(self.advice, self.leading)])[:, : MAX_COLUMNS // 4]
        signs = np.hstack([self.z, advice])
        now = np.ones_like(self.stake), self.clock, self.state, self.action
        return np.hstack([*now, signs, fading(signs, self.data), self.delayed()])


@dataclass(frozen=True)
class Reader:
    """Turns a log, and any episodes that were simulated like it, into :class:`Steps`.

    Attributes:
        contrasts: (actions, actions - 1), so that every two actions are equally far apart.
        to_leading, to_z, to_w: each role's directions.
        stakes: for each step.
    """

    state: _Columns
    z: _Columns
    w: _Columns
    contrasts: Array
    stakes: Array
    to_leading: Array
    to_z: Array
    to_w: Array
    delays: int

    @classmethod
    def fit(cls, log: Dataset, simulated: Dataset, encoding: Encoding, delay: int) -> Reader:
        """The world chooses the directions, so that they fit none of the log's noise. But it may miss one of W's."""
        columns = _Columns.fit(log.observation, encoding), _Columns.fit(log.z), _Columns.fit(log.w)
        state, z, w = (
            read(X) for read, X in zip(columns, (simulated.observation, simulated.z, simulated.w), strict=True)
        )
        contrasts = (helmert(log.n_actions).T * np.sqrt(log.n_actions)).astype(np.float32)
        steps = simulated.horizon
        stakes = np.sqrt(np.bincount(log.t, log.reward**2, steps) / np.bincount(log.t, minlength=steps).clip(1))
        stakes = (stakes / (stakes.max() or 1)).astype(np.float32)
        returns = np.add.reduceat(simulated.reward, simulated.starts)[simulated.episode]
        outcomes = np.column_stack([simulated.reward, returns])
        by_action = one_hot(simulated.action, log.n_actions)
        related = np.hstack([outcomes, by_action, by_action * (outcomes - outcomes.mean(axis=0))[:, :1]])
        to_z = _leading(z, w if w.size else outcomes, PROXY_SIZE)
        reader = cls(
            *columns, contrasts, stakes, _leading(state, related, STATE_SIZE), to_z, np.eye(0), max(delay, DELAYS)
        )
        if w.size:
            related = np.hstack([log.reward[:, None], one_hot(log.action, log.n_actions), reader.z(log.z) @ to_z])
            return replace(reader, to_w=_leading(reader.w(log.w), related, PROXY_SIZE))
        return replace(reader, to_w=_leading(reader._signs(simulated), related, PROXY_SIZE))

    @property
    def steps(self) -> int:
        return len(self.stakes)

    @property
    def has_w(self) -> bool:
        return bool(self.w.encoding.variables)

    def __call__(self, data: Dataset) -> Steps:
        state = self.state(data.observation)
        left = self.steps - 1 - data.t
        return Steps(
            data=data,
            state=state,
            leading=state @ self.to_leading,
            z=self.z(data.z) @ self.to_z,
            w=(self.w(data.w) if self.has_w else self._signs(data)) @ self.to_w,
            action=self.contrasts[data.action],
            advice=self.contrasts[data.recommendation] * data.advised[:, None],
            left=(left / self.steps).astype(np.float32)[:, None],
            clock=np.column_stack([np.exp(-left / np.sqrt(5 * self.steps)), left == 0]).astype(np.float32),
            stake=self.stakes[data.t, None],
            delays=self.delays,
        )

    def _signs(self, data: Dataset) -> Array:
        z = self.z(data.z) @ self.to_z
        state = self.state(data.observation) @ self.to_leading
        return np.hstack([z, fading(np.hstack([z, state, self.contrasts[data.action]]), data)])


def _within(groups: list[tuple[Array, float]], most: int) -> tuple[Array, Array]:
    """The first so many columns, and how far each one's coefficient may be off. A group's columns share its size."""
    sizes = np.concatenate([np.full(X.shape[1], size / np.sqrt(X.shape[1] or 1)) for X, size in groups])
    return np.hstack([X for X, _ in groups], dtype=np.float32)[:, :most], sizes[:most]


def _curves(steps: Steps) -> Array:
    """Squares and products, and then kinks in the state."""
    both = np.hstack([steps.w, steps.leading])
    first, second = np.triu_indices(both.shape[1])
    kinks = np.abs(steps.leading[:, :, None] - KINKS).reshape(len(both), -1) - 1
    return np.hstack([both[:, first] * both[:, second] - (first == second), 2 * kinks])


class Terms(NamedTuple):
    """Those that all actions share, those that multiply an action's contrasts, and each coefficient's size."""

    shared: Array
    effects: Array
    sizes: Array

    def at(self, action: Array) -> Array:
        return np.hstack([self.shared, products(action, self.effects)])


def terms(steps: Steps) -> Terms:
    """The plainest come first, and are all that is kept of a wide state or of many actions."""
    ones = np.ones_like(steps.stake)
    lines = np.hstack([steps.w, steps.leading])
    timed = products(steps.clock, lines)
    delayed = steps.delayed()
    curves = _curves(steps)
    shared = [
        (np.hstack([ones, steps.data.t[:, None] == 0, steps.left, steps.clock]), LEVELS),
        (np.hstack([lines, timed]), LEVELS),
        (delayed[:, : MAX_COLUMNS // 4], LINES),
        (steps.state[:, : MAX_COLUMNS // 4 * (steps.state.shape[1] > STATE_SIZE)], LINES),
        (curves, LINES),
        (products(delayed[:, : MAX_COLUMNS // 4], np.hstack([steps.clock[:, 1:], steps.w])), CURVES),
        (curves * steps.clock[:, :1] * steps.stake, CURVES),
    ]
    effects = [
        (ones, LINES),
        (steps.clock, LINES),
        (steps.w, LINES),
        (steps.leading, LINES),
        (timed, CURVES),
        (curves * steps.stake, CURVES),
    ]
    contrasts = steps.action.shape[1]
    X, sizes = _within(shared, MAX_COLUMNS)
    by_action, own = _within(effects, max(MAX_COLUMNS // (contrasts or 1), 1))
    return Terms(X, by_action, np.concatenate([sizes, np.tile(own, contrasts) / np.sqrt(contrasts or 1)]))
