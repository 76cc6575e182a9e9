"""What is read off the log before any gradient is taken: scales, linear trends, and U's size.

The networks then learn only what these leave. Refits share one preparation, and so one compiled program.
See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from agents.core.saving import saveable
from agents.encoding.encoding import Encoding
from agents.models.world.coding import Coder, Logged, clock_of
from agents.models.world.floors import proxy_floors, reward_floors, reward_limits
from agents.models.world.hidden_size import MAX_SIZE, shared_directions
from agents.models.world.workers import in_worker
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

LEAST_STEP = 1e-3  # Of a number's standard deviation, where the state and the action fix its next value.
CLEAR = 5.0  # Standard errors from which a slope is fixed here, and not left to the networks.
QUANTILES = 200
MAX_RETENTION = 0.97  # To start from.


@saveable
@dataclass(frozen=True)
class Preparation:
    """``fixed`` is the laws' own. A reward is ``reward_unit`` times the model's. ``directions`` give the readings.

    ``steps`` is the length of the longest episode, and ``reward_shape`` has quantiles of a reward's standardised noise.
    ``reward_values`` has the rewards if there are only two.
    """

    state: Coder
    z: Coder
    w: Coder
    directions: Array
    fixed: dict[str, Array]
    reward_unit: float
    horizon: int
    n_actions: int
    steps: int
    reward_shape: Array
    reward_values: Array

    @classmethod
    def fit(cls, data: Dataset, encoding: Encoding) -> Preparation:
        coders = Coder.fit(data.observation, encoding), Coder.of_proxy(data.z), Coder.of_proxy(data.w)
        state, z, w = (
            coder(x).astype(float) for coder, x in zip(coders, (data.observation, data.z, data.w), strict=True)
        )
        clues = np.hstack([z, np.roll(np.hstack([w, z]), 1, axis=0) * (data.t > 0)[:, None]])
        directions = _directions(data, state, w, clues)
        reading = w @ directions
        unit = float(data.reward.std() or np.abs(data.reward).max() or 1.0)
        seen = np.hstack([state, z, w])
        reward = data.reward / unit
        limits = reward_limits(data, reward, seen) if len(np.unique(reward)) > 2 else np.empty((0, 2))
        core = reward.clip(*limits[(np.roll(data.t, -1) == 0) * 1].T) if len(limits) else reward
        fixed = (
            _moves(data, state, len(coders[0].centre), reading, clues)
            | _rewards(data, reward, core)
            | _drift(data, reading)
        )
        fixed |= {f"{role} groups": coder.groups for role, coder in zip(("state", "z", "w"), coders, strict=True)}
        fixed["z loadings"] = _loadings(z, len(coders[1].centre), reading)
        fixed["w loadings"] = _loadings(w, len(coders[2].centre), reading)
        fixed["z floors"] = proxy_floors(z[:, : len(coders[1].centre)], np.hstack([state, w]))
        fixed["w floors"] = proxy_floors(w[:, : len(coders[2].centre)], np.hstack([state, z]))
        fixed["reward floors"] = reward_floors(data, core, seen)
        fixed["reward limits"] = limits
        fixed["tail"] = np.array((reward - core).std())
        ends = (data.shows_next & (np.roll(data.t, -1) == 0))[data.shows_next]
        fixed["ending logit"] = np.array(logit(ends.mean().clip(1e-9, 1 - 1e-4)))
        fixed = {name: np.asarray(value, dtype=np.float32) for name, value in fixed.items()}
        values = np.unique(data.reward)
        return cls(
            *coders,
            directions,
            fixed,
            unit,
            data.horizon,
            data.n_actions,
            int(data.lengths.max()),
            _shape(data),
            values if len(values) == 2 else values[:0],
        )

    @property
    def hidden_size(self) -> int:
        """U's directions, or its kinds."""
        return len(self.fixed["drift"])

    def with_kinds(self, data: Dataset) -> Preparation | None:
        """The same for a U that is one of a few kinds, unless the log shows no sign of that."""
        if not self.w.size:
            return None
        rows = self.logged(data)
        kinds = in_worker("training.clusters:guessed_kinds", rows, not len(self.w.centre))
        if kinds is None:
            return None
        staying = np.average((kinds * np.roll(kinds, -1, axis=0)).sum(axis=1), weights=rows.goes_on)
        count = kinds.shape[1]
        own = {
            "kinds": np.log(kinds.mean(axis=0) + 1e-3),
            "retention": np.full(count, logit(staying.clip(0.5, MAX_RETENTION)) + np.log(count - 1)),
            "drift": np.ones(count),
            "z loadings": _loadings(rows.z, len(self.z.centre), kinds),
            "w loadings": _loadings(rows.w, len(self.w.centre), kinds),
        }
        return replace(self, fixed=self.fixed | {name: value.astype(np.float32) for name, value in own.items()})

    def clock(self, t: Any, count: int) -> Array:
        return clock_of(np.broadcast_to(t, count).astype(np.float32), self.horizon)

    def drawn_rewards(self, mean: Array, spread: Array, rng: np.random.Generator) -> Array:
        """In the log's units."""
        uniform = rng.random(len(mean))
        values = self.reward_values
        if len(values):
            chance = (self.reward_unit * mean - values[0]) / (values[1] - values[0])
            return np.where(uniform < chance, values[1], values[0])
        return self.reward_unit * (mean + spread * self.reward_shape[(uniform * len(self.reward_shape)).astype(int)])

    def logged(self, data: Dataset) -> Logged:
        state = self.state(data.observation)
        w = self.w(data.w)
        action = one_hot(data.action, data.n_actions)
        goes_on = np.roll(data.t, -1) > 0
        move = np.roll(state, -1, axis=0)
        count = len(self.state.centre)
        move[:, :count] -= np.hstack([state, action]) @ self.fixed["trend"]
        move[:, :count] /= self.fixed["step"]
        ended = data.shows_next & ~goes_on
        rows = Logged(
            state=state,
            z=self.z(data.z),
            w=w,
            advice=one_hot(data.recommendation, data.n_actions) * data.advised[:, None],
            action=action,
            allowed=np.empty((len(w), 0)) if data.allowed is None else data.allowed,
            move=move.clip(-10, 10) * goes_on[:, None],
            reading=w @ self.directions,
            clock=clock_of(data.t, self.horizon),
            reward=data.reward / self.reward_unit,
            advised=data.advised,
            first=data.t == 0,
            goes_on=goes_on,
            ended=ended,
            last=ended | (data.t + 1 == data.horizon),
            weight=sample_of(data, np.arange(len(w))).weight,
        )
        return Logged(*(each.astype(np.float32) for each in rows))


def _directions(data: Dataset, state: Array, w: Array, clues: Array) -> Array:
    """Those of W that Z, the advice and the step before predict, at unit variance. Without W, two that read nothing."""
    if not w.shape[1]:
        return np.zeros((0, 2))
    clues = np.hstack([clues, one_hot(data.recommendation, data.n_actions)])
    given = np.column_stack([np.ones(len(w)), state])
    directions, correlations = shared_directions(w, clues, given, data.episode)
    directions = directions[:, : np.clip(np.count_nonzero(correlations), 1, MAX_SIZE)]
    return directions / ((w @ directions).std(axis=0) + 1e-9)


def _line(X: Array, y: Array) -> Array:
    return np.linalg.solve(X.T @ X + 1e-4 * np.eye(X.shape[1]), X.T @ y)


def _loadings(proxy: Array, count: int, reading: Array) -> Array:
    """From U to the proxy's means, spreads and logits, to start from."""
    slopes = _line(reading - reading.mean(axis=0), proxy)
    logits = slopes[:, count:] / (proxy[:, count:].var(axis=0) + 1e-3) / 4
    return np.hstack([slopes[:, :count], 0 * slopes[:, :count], logits.clip(-1, 1)])


def _moves(data: Dataset, state: Array, count: int, reading: Array, clues: Array) -> dict[str, Array]:
    """The networks are shrunk towards the trend, so it comes from two-stage least squares, free of confounding."""
    rows = np.flatnonzero(np.roll(data.t, -1) > 0)
    X = np.hstack([state[rows], one_hot(data.action[rows], data.n_actions)])
    instruments = np.hstack([X, clues[rows]])
    hidden = instruments @ _line(instruments, reading[rows])
    trend = np.array([_clear_line(X, hidden, y, data.n_actions) for y in state[rows + 1, :count].T])
    trend = trend.reshape(count, X.shape[1]).T
    left = state[rows + 1, :count] - X @ trend
    step = np.maximum(left.std(axis=0), LEAST_STEP)
    known = np.column_stack([np.ones(len(rows)), state[rows], reading[rows]])
    takes = (data.action[rows] == action for action in range(data.n_actions))
    uncoupling = np.array([_uncoupling(left[own] / step, known[own]) for own in takes]).reshape(
        data.n_actions, count, count
    )
    return {
        "trend": trend,
        "step": step,
        "uncoupling": uncoupling,
        "coupling": np.linalg.inv(uncoupling),
        "low": state[:, :count].min(axis=0),
        "high": state[:, :count].max(axis=0),
    }


def _clear_line(X: Array, hidden: Array, y: Array, actions: int) -> Array:
    """X's coefficients beside ``hidden``, with 0 for those that are not clear. X ends with the actions' indicators."""
    both = np.hstack([X, hidden])
    both = both - both.mean(axis=0)
    inverse = np.linalg.inv(both.T @ both + 1e-6 * len(both) * np.eye(both.shape[1]))
    slopes = inverse @ both.T @ y
    noise = (y - both @ slopes).var()
    # Indicators add up to 1, so only their differences have a standard error.
    errors = noise * np.diag(np.linalg.pinv(both.T @ both, rtol=1e-8, hermitian=True))
    kept = slopes**2 > CLEAR**2 * errors
    kept[X.shape[1] - actions : X.shape[1]] = kept[X.shape[1] - actions : X.shape[1]].any()
    kept[X.shape[1] :] = True
    line = np.zeros(both.shape[1])
    line[kept] = _line(both[:, kept], y - y.mean())
    line = line[: X.shape[1]]
    line[-actions:] += (y - X @ line).mean()
    return line


def _uncoupling(moves: Array, known: Array) -> Array:
    """A unit triangular matrix that leaves the numbers' moves uncorrelated, as far as these rows show."""
    count = moves.shape[1]
    matrix = np.eye(count)
    if len(moves) < 5 * (count + known.shape[1]):
        return matrix
    left = moves - known @ _line(known, moves)
    for column in range(1, count):
        inverse = np.linalg.inv(left[:, :column].T @ left[:, :column] + 0.01 * len(left) * np.eye(column))
        slopes = inverse @ left[:, :column].T @ left[:, column]
        noise = (left[:, column] - left[:, :column] @ slopes).var()
        tied = np.flatnonzero(slopes**2 > CLEAR**2 * noise * np.diag(inverse))
        matrix[tied, column] = -_line(left[:, tied], left[:, column])
    return matrix


def _rewards(data: Dataset, reward: Array, core: Array) -> dict[str, Array]:
    """The centre and the scale of the running rewards and of the last ones: in logits, if there are two values."""
    goes_on = np.roll(data.t, -1) > 0
    last = ~goes_on & (data.shows_next | (data.t + 1 == data.horizon))
    values = np.unique(reward)
    found = {"reward values": values if len(values) == 2 else values[:0]}
    for name, rows in (("running reward", goes_on), ("last reward", last)):
        own = core[rows] if rows.any() else core
        found[name] = np.array([own.mean(), own.std()])
        if len(values) == 2:
            share = (own == values[1]).mean()
            found[name] = np.array([logit(share.clip(1e-6, 1 - 1e-6)), 2.0 * (0 < share < 1)])
    return found


def _shape(data: Dataset) -> Array:
    """Of what a line in the state, W and the action leaves of the rewards, at the steps where they vary."""
    varies = np.array([np.ptp(data.reward[data.t == t]) > 0 for t in range(data.lengths.max())])[data.t]
    if not varies.any():
        return np.zeros(1)
    X = np.hstack([data.observation, data.w, one_hot(data.action, data.n_actions)])[varies]
    left = data.reward[varies] - X @ np.linalg.lstsq(X, data.reward[varies])[0]
    quantiles = np.quantile(left, (np.arange(QUANTILES) + 0.5) / QUANTILES)
    return (quantiles - quantiles.mean()) / (quantiles.std() + 1e-300)


def _drift(data: Dataset, reading: Array) -> dict[str, Array]:
    """Noise in a reading weakens its covariances at one step and at two alike, so their ratio is U's own retention."""
    centred = reading - reading.mean(axis=0)
    near, far = (_lagged(centred, data, lag) for lag in (1, 2))
    retention = np.where(near > 0.05, np.maximum(far / np.maximum(near, 0.05), near), 0).clip(0, MAX_RETENTION)
    if not reading.any():
        retention += 0.9
    return {"retention": retention, "drift": 0.8 * np.sqrt(1 - retention**2)}


def _lagged(values: Array, data: Dataset, lag: int) -> Array:
    rows = np.flatnonzero(data.t >= lag)
    return (values[rows] * values[rows - lag]).sum(axis=0) / max(len(rows), 1)
