"""The world model's laws, which obey the proxies' exclusions.

    P(U | S) P(W | S, U) P(Z | S, U) P(advice | S, U, Z) P(end | S, U, A)
    P(S' | S, U, A) P(U' | S, U, A, S') P(R | S, U, A, S')

Given S and the path of U, these fall into two sides that share nothing else. The outcome's side is W, the ending, the
next state and U, and the reward: it may also read W, the earlier W and the earlier actions. The expert's side is Z and
the advice: it may also read the earlier Z, advice and U. Each function here runs on NumPy's arrays and on JAX's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.memory import Arrow, Columns, Echo, means
from agents.models.world.networks import joined, sigmoid, softplus
from agents.models.world.parameters import LawConstants, LawParams, MoveConstants, ProxyConstants
from confounded_envs.support import Array

LEAST_SPREAD = 0.1  # Of a column's own. A law that was any sharper would take over the network that it shares.
LEAST_DRIFT = 0.03
REGARD = 2  # The columns of ``Causes.regard``.
SETTLING = 3  # Passes. Each lets one more number follow from others that were made whole or bounded.
HALF_LOG_TAU = 0.5 * float(np.log(2 * np.pi))


class Normal(NamedTuple):
    mean: Array
    spread: Array

    def log_chance(self, x: Array) -> Array:
        """Of each entry."""
        return -0.5 * ((x - self.mean) / self.spread) ** 2 - x.__array_namespace__().log(self.spread) - HALF_LOG_TAU


class Noise(NamedTuple):
    """For one role: standard normals for its numbers, and Gumbel draws for its levels."""

    normal: Array
    gumbel: Array


class Mixed(NamedTuple):
    """The law of a role's numbers and categories. ``groups`` says whose each level is."""

    numbers: Normal
    logits: Array
    groups: Array

    @classmethod
    def of(cls, out: Array, groups: Array, floors: Array | float = 0.0) -> Mixed:
        count = (out.shape[1] - len(groups)) // 2
        spread = softplus(2 * out[:, count : 2 * count] + 0.6) + LEAST_SPREAD
        numbers = Normal(out[:, :count], _at_least(spread, floors))
        return cls(numbers, (2 * out[:, 2 * count :]).clip(-15, 15), groups)

    def log_chance(self, x: Array) -> Array:
        xp = x.__array_namespace__()
        count = self.numbers.mean.shape[1]
        totals = xp.log(xp.exp(self.logits) @ self.groups).sum(axis=1)
        return self.numbers.log_chance(x[:, :count]).sum(axis=1) + (x[:, count:] * self.logits).sum(axis=1) - totals

    @property
    def mean(self) -> Array:
        odds = self.logits.__array_namespace__().exp(self.logits)
        return joined(self.numbers.mean, odds / (odds @ self.groups @ self.groups.T))

    def draw(self, noise: Noise) -> Array:
        numbers = self.numbers.mean + self.numbers.spread * noise.normal
        if not len(self.groups):
            return numbers
        scores = self.logits + noise.gumbel
        tops = (scores[..., None] - 1e3 * (1 - self.groups)).max(axis=1)
        return joined(numbers, (scores >= tops[:, self.groups.argmax(axis=1)]).astype(scores.dtype))


class Causes(NamedTuple):
    """What a step's outcome reads, besides the action.

    Attributes:
        of_move, of_reward: what each reads of W and of the past.
        leaning: the expert's logits at a typical Z. They are a function of S and U that every step teaches, and that
            is likely to bear on which action is best. A reward that is seldom seen could not teach it.
    """

    state: Array
    u: Array
    of_move: Array
    of_reward: Array
    leaning: Array

    def regard(self, action: Array) -> Array:
        """How the expert rates the action: its centred logit, and its chance."""
        odds = action.__array_namespace__().exp(self.leaning)
        chances = odds / odds.sum(axis=1)[:, None] - 1 / action.shape[1]
        return joined(*((each * action).sum(axis=1)[:, None] for each in (self.leaning / 2, 2 * chances)))


class Proxy(NamedTuple):
    """The law of W or Z. ``out`` is its network's, to which the proxy's earlier own parts then add."""

    out: Array
    constants: ProxyConstants
    echo: Echo
    is_echoed: Array

    def own_part(self, values: Array) -> Array:
        return values - Mixed.of(self.out, self.constants.groups).mean

    def law(self, sums: Array, ones: Array) -> Mixed:
        count = len(self.constants.floors)
        shift = self.echo.shift(sums, ones)
        echoed = joined(shift[:, :count], self.echo.spread_shift(ones)[:, :count], 2 * shift[:, count:])
        return Mixed.of(self.out + self.is_echoed * echoed, self.constants.groups, self.constants.floors)


class Laws(NamedTuple):
    """One method for each law. Its arguments are the law's parents, with a row for each case.

    ``past`` has the sums over the earlier steps, and ``acted`` what is read of the earlier actions.
    """

    params: LawParams
    constants: LawConstants

    @property
    def has_kinds(self) -> bool:
        """Whether U is one of a few kinds, as indicators. If not, it is a few numbers."""
        return self.constants.hidden.kind_logits is not None

    def start(self, state: Array, clock: Array, first: Array) -> Normal:
        """Of U, given nothing earlier. It serves an episode's first step, and that of a stretch of one."""
        out = self.params.start(joined(state, clock, first[:, None]))
        size = out.shape[1] // 2
        return Normal(out[:, :size], softplus(out[:, size:] + 0.6) + LEAST_DRIFT)

    def first_kind_logits(self, state: Array, clock: Array, first: Array) -> Array:
        assert self.constants.hidden.kind_logits is not None
        return 2 * self.params.start(joined(state, clock, first[:, None])) + self.constants.hidden.kind_logits

    def first_u(self, state: Array, clock: Array, noise: Array) -> Array:
        first = 0 * clock[:, 0] + 1
        if self.has_kinds:
            return drawn_kind(self.first_kind_logits(state, clock, first), noise)
        law = self.start(state, clock, first)
        return law.mean + law.spread * noise

    @property
    def retention(self) -> Array:
        """The share of U that a step leaves, apart from the drift."""
        return self.constants.hidden.retention + self.params.retention_shift / 4

    @property
    def widths(self) -> tuple[int, ...]:
        """Of the ``Columns``."""
        echoes = self.params.w_echo, self.params.z_echo, self.params.advice_echo
        return *(len(each.narrowing) for each in echoes), len(self.params.retention_shift), 1

    def split(self, sums: Array) -> Columns:
        ends = np.cumsum(self.widths)
        return Columns(*(sums[..., end - width : end] for width, end in zip(self.widths, ends, strict=True)))

    def earlier_w(self, past: Columns) -> Array:
        return self.constants.arrows[Arrow.EARLIER_W_TO_OUTCOME] * means(past.w, past.ones)

    def causes(self, state: Array, u: Array, own_w: Array, past: Columns, acted: Array, leaning: Array) -> Causes:
        arrows = self.constants.arrows
        earlier_w = self.earlier_w(past)
        of_move = arrows[Arrow.W_TO_STATE] * own_w, earlier_w, arrows[Arrow.EARLIER_ACTIONS_TO_STATE] * acted
        of_reward = arrows[Arrow.W_TO_REWARD] * own_w, earlier_w, arrows[Arrow.EARLIER_ACTIONS_TO_REWARD] * acted
        return Causes(state, u, joined(*of_move), joined(*of_reward), leaning)

    def _drift_out(self, causes: Causes, action: Array, move: Array) -> Array:
        is_moved = self.constants.arrows[Arrow.STATE_AND_ACTION_TO_U]
        inputs = joined(is_moved * causes.state, causes.u, is_moved * move, causes.of_move)
        return self.params.drift(inputs, is_moved * action)

    def drift(self, causes: Causes, action: Array, move: Array) -> Normal:
        """Of the next U, less what is retained."""
        out = self._drift_out(causes, action, move)
        size = causes.u.shape[1]
        scale = self.constants.hidden.drift_scale
        return Normal(scale * out[:, :size], scale * softplus(out[:, size:] + 0.6) + LEAST_DRIFT)

    def next_kind_logits(self, causes: Causes, action: Array, move: Array) -> Array:
        staying = self.constants.hidden.retention + 2 * self.params.retention_shift
        return 2 * self._drift_out(causes, action, move) + staying * causes.u

    def next_u(self, causes: Causes, action: Array, move: Array, noise: Array) -> Array:
        if self.has_kinds:
            return drawn_kind(self.next_kind_logits(causes, action, move), noise)
        drift = self.drift(causes, action, move)
        return (self.retention * causes.u + drift.mean + drift.spread * noise).clip(-8, 8)

    def w(self, state: Array, u: Array, acted: Array) -> Proxy:
        constants = self.constants
        inputs = joined(state, u, constants.arrows[Arrow.EARLIER_ACTIONS_TO_STATE] * acted)
        out = self.params.w(inputs) + u @ constants.w.loadings
        return Proxy(out, constants.w, self.params.w_echo, constants.arrows[Arrow.EARLIER_W_TO_W])

    def z(self, state: Array, u: Array) -> Proxy:
        constants = self.constants
        out = self.params.z(joined(state, u)) + u @ constants.z.loadings
        return Proxy(out, constants.z, self.params.z_echo, constants.arrows[Arrow.EARLIER_Z_TO_Z])

    def allowed_logits(self, state: Array, clock: Array) -> Array:
        return 4 * self.params.allowed(joined(state, clock))

    def intent_logits(self, state: Array, u: Array, z: Array, clock: Array) -> Array:
        """Of an expert who remembers nothing."""
        return 2 * self.params.advice(joined(state, u, z, clock))

    def leaning(self, state: Array, u: Array, clock: Array) -> Array:
        typical_z = state.__array_namespace__().zeros((len(u), self.widths[1]), dtype=state.dtype)
        return centred(self.intent_logits(state, u, typical_z, clock))

    def habit_logits(self, u: Array, past: Columns) -> Array:
        """What the past adds to those."""
        arrows = self.constants.arrows
        earlier = means(joined(past.z, past.u - past.ones * u[:, None]), past.ones)
        impression = arrows[Arrow.EARLIER_Z_AND_U_TO_ADVICE] * (earlier @ self.params.impression.line)
        habit = arrows[Arrow.EARLIER_ADVICE_TO_ADVICE] * self.params.advice_echo.shift(past.advice, past.ones)
        return 2 * (impression + habit)

    def advice_chances(self, logits: Array, allowed: Array) -> Array:
        """The expert intends an allowed action, and now and then slips to any."""
        xp = logits.__array_namespace__()
        allowed = allowed + 1e-6 if allowed.shape[1] else xp.ones_like(logits)
        odds = xp.exp(logits.clip(-20, 20)) * allowed
        slips = sigmoid(self.params.slip_logit)
        return (1 - slips) * odds / odds.sum(axis=1)[:, None] + slips * allowed / allowed.sum(axis=1)[:, None]

    def ending_logit(self, causes: Causes, action: Array) -> Array:
        out = self.params.ending(joined(causes.state, causes.u, causes.of_move, causes.regard(action)), action)
        return self.constants.ending_logit + 2 * out[:, 0]

    def move(self, causes: Causes, action: Array) -> Mixed:
        """Of the next state, before ``coupled`` ties its numbers together."""
        out = self.params.move(joined(causes.state, causes.u, causes.of_move), action)
        return Mixed.of(out, self.constants.move.groups)

    def uncoupled(self, move: Array, action: Array) -> Array:
        """Each number less a line in the earlier ones, whose slopes depend on the action."""
        return _times(self.constants.move.uncoupling, move, action)

    def coupled(self, move: Array, action: Array) -> Array:
        return _times(self.constants.move.coupling, move, action)

    def arrived(self, state: Array, action: Array, uncoupled: Array) -> tuple[Array, Array]:
        """The move, with its counts whole and its stocks within their bounds, and the next state."""
        constants = self.constants.move
        count = len(constants.step)
        trend = joined(state, action) @ constants.trend
        move = self.coupled(uncoupled, action)
        for _ in range(SETTLING * bool(len(constants.coarse))):
            move = _settled(constants, trend, move + uncoupled - self.uncoupled(move, action))
        numbers = (trend + constants.step * move[:, :count]).clip(constants.low, constants.high)
        return move, joined(numbers, move[:, count:])

    def reward(self, causes: Causes, action: Array, move: Array, clock: Array, ended: Array, last: Array) -> Normal:
        """Of its ``core``. At a last row the move is its mean. For a reward of two values, the mean lies between."""
        xp = move.__array_namespace__()
        state, u = causes.state, causes.u
        others = joined(causes.of_reward, causes.regard(action))
        usual = self.constants.running_reward
        final = self.constants.last_reward
        running_mean, running_spread = self.params.running_reward(joined(state, u, move, clock, others), action).T
        extra_mean, last_spread = self.params.last_reward(joined(state, u, ended[:, None], others), action).T
        extra = final.centre - usual.centre + final.scale * extra_mean
        mean = usual.centre + usual.scale * running_mean + last * extra
        spread = softplus(2 * xp.where(last > 0, last_spread, running_spread) + 0.6) + LEAST_SPREAD
        spread = xp.where(last > 0, final.scale, usual.scale) * spread + 1e-3
        spread = _at_least(spread, xp.where(last > 0, final.floor, usual.floor))
        if not len(self.constants.reward_values):
            return Normal(mean, spread)
        low, high = self.constants.reward_values
        return Normal(low + (high - low) * (1e-5 + (1 - 2e-5) * sigmoid(mean)), spread)

    def core(self, reward: Array, last: Array) -> Array:
        """The part of a reward that lies within the limits of ``floors.py``."""
        usual = self.constants.running_reward
        final = self.constants.last_reward
        within = reward.clip(final.low, final.high), reward.clip(usual.low, usual.high)
        return last.__array_namespace__().where(last > 0, *within)

    def tail(self, causes: Causes, action: Array, last: Array) -> Normal | None:
        """Of the rest, if there are limits."""
        spread = self.constants.tail_spread
        if self.params.tail is None or spread is None:
            return None
        out = self.params.tail(joined(causes.state, causes.u, last[:, None], causes.of_reward), action)
        return Normal(spread * out[:, 0], spread + 0 * last)


def centred(logits: Array) -> Array:
    return (logits - logits.mean(axis=1)[:, None]).clip(-6, 6)


def _settled(constants: MoveConstants, trend: Array, move: Array) -> Array:
    """The coarse numbers go to the nearest value that they can take."""
    coarse, grid = constants.coarse, constants.grid
    low, step = constants.low[coarse], constants.step[coarse]
    wanted = trend[:, coarse] + step * move[:, coarse]
    whole = low + grid * ((wanted - low) / grid.clip(1e-9)).round()
    reached = move.__array_namespace__().where(grid > 0, whole, wanted).clip(low, constants.high[coarse])
    places = (coarse[:, None] == np.arange(move.shape[1])).astype(move.dtype)
    return move + (reached - wanted) / step @ places


def drawn_kind(logits: Array, noise: Array) -> Array:
    """As indicators. The first column of the ``noise`` is uniform from -1 to 1, so that its opposite is too."""
    odds = logits.__array_namespace__().exp(logits - logits.max(axis=1)[:, None])
    totals = odds.cumsum(axis=1)
    is_reached = (totals >= (noise[:, :1] + 1) / 2 * totals[:, -1:]).astype(logits.dtype)
    return is_reached - joined(0 * is_reached[:, :1], is_reached[:, :-1])


def _at_least(spread: Array, floor: Array | float) -> Array:
    """A smooth maximum."""
    return (spread**4 + floor**4) ** 0.25


def _times(matrices: Array, move: Array, action: Array) -> Array:
    """The numbers of each row, times its action's matrix."""
    actions, count, _ = matrices.shape
    side_by_side = matrices.transpose(1, 0, 2).reshape(count, actions * count)
    each = (move[:, :count] @ side_by_side).reshape(len(move), actions, count)
    return joined((each * action[..., None]).sum(axis=1), move[:, count:])
