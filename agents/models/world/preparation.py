"""What is read off the log before any gradient is taken: scales, linear trends, and U's size.

The networks then learn only what these leave. Refits share one preparation, and so one compiled program.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from agents.core.folds import clusters
from agents.core.saving import saveable
from agents.encoding.encoding import Encoding
from agents.models.world.coding import Coder, Logged, clock_of
from agents.models.world.delays import delays_of, registers_of
from agents.models.world.floors import NO_LIMIT, proxy_floors, reward_floors, reward_limits
from agents.models.world.hidden_size import MAX_SIZE, shared_directions
from agents.models.world.memory import EXPERTS_SIDE, Arrow
from agents.models.world.networks import single
from agents.models.world.parameters import HiddenConstants, LawConstants, MoveConstants, ProxyConstants, RewardConstants
from agents.models.world.workers import in_worker
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

LEAST_STEP = 1e-3  # Of a number's standard deviation, where the state and the action fix its next value.
CLEAR = 5.0  # Standard errors from which a slope is fixed here, and not left to the networks.
QUANTILES = 200
FINE_GRID = 0.25  # Of a step's noise. Counts that lie closer together are read as any other number.
RESTING = 0.02  # The share of the steps at its bounds from which a number is a stock.
OPEN_END = 1e3
MAX_RETENTION = 0.97  # To start from.


@saveable
@dataclass(frozen=True)
class Preparation:
    """How a log becomes the model's rows, and the model's rewards a log's.

    Attributes:
        directions: from W to the readings of U.
        reward_unit: a reward is this times the model's.
        steps: the length of the longest episode.
        reward_shape: quantiles of a reward's standardised noise.
        reward_values: the rewards if there are only two, and otherwise empty.
    """

    state: Coder
    z: Coder
    w: Coder
    directions: Array
    constants: LawConstants
    reward_unit: float
    horizon: int
    n_actions: int
    steps: int
    reward_shape: Array
    reward_values: Array

    @classmethod
    def fit(cls, data: Dataset, encoding: Encoding) -> Preparation:
        person = clusters(data)[data.episode]
        state_coder = Coder.fit(data.observation, encoding, person)
        z_coder = Coder.of_proxy(data.z, person)
        w_coder = Coder.of_proxy(data.w, person)
        state = state_coder(data.observation).astype(float)
        z = z_coder(data.z).astype(float)
        w = w_coder(data.w).astype(float)
        clues = np.hstack([z, np.roll(np.hstack([w, z]), 1, axis=0) * (data.t > 0)[:, None]])
        directions = _directions(data, state, w, clues)
        reading = w @ directions

        unit = float(data.reward.std() or np.abs(data.reward).max() or 1.0)
        values = np.unique(data.reward)
        values = values if len(values) == 2 else values[:0]
        running_reward, last_reward, tail_spread = _rewards(data, data.reward / unit, np.hstack([state, z, w]))
        ends = (np.roll(data.t, -1) == 0)[data.shows_next]
        constants = LawConstants(
            hidden=_hidden(data, reading),
            w=_proxy(w_coder, w, reading, others=np.hstack([state, z, _neighbours(data, w)])),
            z=_proxy(z_coder, z, reading, others=np.hstack([state, w, _neighbours(data, z)])),
            move=_move(data, state_coder, state, reading, clues),
            ending_logit=single(logit(ends.mean().clip(1e-9, 1 - 1e-4))),
            running_reward=running_reward,
            last_reward=last_reward,
            reward_values=single(values / unit),
            tail_spread=tail_spread,
            delays=delays_of(data, state, reading, clues),
            arrows=single(np.ones(len(Arrow))),
        )
        return cls(
            state=state_coder,
            z=z_coder,
            w=w_coder,
            directions=directions,
            constants=constants,
            reward_unit=unit,
            horizon=data.horizon,
            n_actions=data.n_actions,
            steps=int(data.lengths.max()),
            reward_shape=_shape(data),
            reward_values=values,
        )

    @property
    def hidden_size(self) -> int:
        """U's directions, or its kinds."""
        return len(self.constants.hidden.drift_scale)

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
        hidden = HiddenConstants(
            retention=single(np.full(count, logit(staying.clip(0.5, MAX_RETENTION)) + np.log(count - 1))),
            drift_scale=single(np.ones(count)),
            kind_logits=single(np.log(kinds.mean(axis=0) + 1e-3)),
        )
        w = replace(self.constants.w, loadings=_loadings(rows.w, len(self.w.centre), kinds))
        z = replace(self.constants.z, loadings=_loadings(rows.z, len(self.z.centre), kinds))
        # Earlier own parts would depend on the whole path of U, whose likelihood could then not be summed.
        own_parts = Arrow.EARLIER_W_TO_OUTCOME, Arrow.EARLIER_W_TO_W, Arrow.EARLIER_REWARDS_TO_REWARD
        arrows = ~np.isin(list(Arrow), [*own_parts, *EXPERTS_SIDE])
        return replace(self, constants=replace(self.constants, hidden=hidden, w=w, z=z, arrows=single(arrows)))

    def clock(self, t: Array | int, count: int) -> Array:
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
        below, above = _slack(self.constants.move, move)
        count = len(self.state.centre)
        move[:, :count] -= np.hstack([state, action]) @ self.constants.move.trend
        move[:, :count] /= self.constants.move.step
        ended = data.shows_next & ~goes_on
        rows = Logged(
            state=state,
            z=self.z(data.z),
            w=w,
            advice=one_hot(data.recommendation, data.n_actions) * data.advised[:, None],
            action=action,
            allowed=np.empty((len(w), 0)) if data.allowed is None else data.allowed,
            move=move.clip(-10, 10) * goes_on[:, None],
            below=below,
            above=above,
            acted=self.constants.delays(registers_of(self.constants.delays, data)),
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


def _neighbours(data: Dataset, values: Array) -> Array:
    """The mean of the steps before and after, of those that there are."""
    has_before = (data.t > 0)[:, None]
    has_after = np.roll(has_before, -1, axis=0)
    total = np.roll(values, 1, axis=0) * has_before + np.roll(values, -1, axis=0) * has_after
    return total / np.maximum(1.0 * has_before + has_after, 1)


def _line(X: Array, y: Array) -> Array:
    return np.linalg.solve(X.T @ X + 1e-4 * np.eye(X.shape[1]), X.T @ y)


def _proxy(coder: Coder, coded: Array, reading: Array, others: Array) -> ProxyConstants:
    count = len(coder.centre)
    floors = proxy_floors(coded[:, :count], others)
    return ProxyConstants(coder.groups, _loadings(coded, count, reading), single(floors))


def _loadings(proxy: Array, count: int, reading: Array) -> Array:
    """From U to the proxy's means, spreads and logits, to start from."""
    slopes = _line(reading - reading.mean(axis=0), proxy)
    logits = slopes[:, count:] / (proxy[:, count:].var(axis=0) + 1e-3) / 4
    return single(np.hstack([slopes[:, :count], 0 * slopes[:, :count], logits.clip(-1, 1)]))


def _move(data: Dataset, coder: Coder, state: Array, reading: Array, clues: Array) -> MoveConstants:
    """The networks are shrunk towards the trend, so it comes from two-stage least squares, free of confounding."""
    count = len(coder.centre)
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
    uncoupling = np.stack([_uncoupling(left[own] / step, known[own]) for own in takes])
    coupling = np.linalg.inv(uncoupling)
    low, high = coder.coded_bounds
    lines = single(trend), single(step), single(uncoupling), single(coupling)
    return MoveConstants(coder.groups, *lines, low, high, *_coarse(coder, state[rows + 1, :count], step))


def _coarse(coder: Coder, reached: Array, step: Array) -> tuple[Array, Array]:
    """The places of the numbers that are counts or often rest at a bound, and the distance between their values."""
    is_count = [bool(coder.is_whole[each.column]) and each.knots is None for each in coder.encoding.numbers]
    grid = np.array(is_count, dtype=bool) / coder.scale
    grid *= grid > FINE_GRID * step
    low, high = coder.coded_bounds
    resting = ((reached <= low) | (reached >= high)).mean(axis=0)
    coarse = np.flatnonzero((grid > 0) | (resting > RESTING))
    return coarse.astype(np.int32), single(grid[coarse])


def _slack(constants: MoveConstants, reached: Array) -> tuple[Array, Array]:
    """As ``below`` and ``above`` of ``Logged``."""
    coarse = constants.coarse
    half = constants.grid / 2 / constants.step[coarse]
    at_low = reached[:, coarse] <= constants.low[coarse]
    at_high = reached[:, coarse] >= constants.high[coarse]
    return np.where(at_low, OPEN_END, half), np.where(at_high, OPEN_END, half)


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


def _rewards(data: Dataset, reward: Array, seen: Array) -> tuple[RewardConstants, RewardConstants, Array | None]:
    """Of the running rewards and of the last ones, and the spread of what lies outside their limits."""
    goes_on = np.roll(data.t, -1) > 0
    is_last = ~goes_on & (data.shows_next | (data.t + 1 == data.horizon))
    limits = reward_limits(data, reward, seen)
    core = np.where(goes_on, reward.clip(*limits[0]), reward.clip(*limits[1]))
    values = np.unique(reward)
    found = []
    for rows, floor, (low, high) in zip((goes_on, is_last), reward_floors(data, core, seen), limits, strict=True):
        own = core[rows] if rows.any() else core
        centre, scale = own.mean(), own.std()
        if len(values) == 2:
            share = (own == values[1]).mean()
            centre, scale = logit(share.clip(1e-6, 1 - 1e-6)), 2.0 * (0 < share < 1)
        found.append(RewardConstants(*map(single, (centre, scale, floor, low, high))))
    running, last = found
    return running, last, single((reward - core).std()) if (np.abs(limits) < NO_LIMIT).any() else None


def _shape(data: Dataset) -> Array:
    """Of what a line in the state, W and the action leaves of the rewards, at the steps where they vary."""
    varies = np.array([np.ptp(data.reward[data.t == t]) > 0 for t in range(data.lengths.max())])[data.t]
    if not varies.any():
        return np.zeros(1)
    X = np.hstack([data.observation, data.w, one_hot(data.action, data.n_actions)])[varies]
    left = data.reward[varies] - X @ np.linalg.lstsq(X, data.reward[varies])[0]
    quantiles = np.quantile(left, (np.arange(QUANTILES) + 0.5) / QUANTILES)
    return (quantiles - quantiles.mean()) / (quantiles.std() + 1e-300)


def _hidden(data: Dataset, reading: Array) -> HiddenConstants:
    """Noise in a reading weakens its covariances at one step and at two alike, so their ratio is U's own retention."""
    centred = reading - reading.mean(axis=0)
    near, far = (_lagged(centred, data, lag) for lag in (1, 2))
    retention = np.where(near > 0.05, np.maximum(far / np.maximum(near, 0.05), near), 0).clip(0, MAX_RETENTION)
    if not reading.any():
        retention += 0.9
    return HiddenConstants(single(retention), single(0.8 * np.sqrt(1 - retention**2)))


def _lagged(values: Array, data: Dataset, lag: int) -> Array:
    rows = np.flatnonzero(data.t >= lag)
    return (values[rows] * values[rows - lag]).sum(axis=0) / max(len(rows), 1)
