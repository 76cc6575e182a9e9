"""The world model's laws, which obey the proxies' exclusions.

    P(U | S) P(W | S, U) P(Z | S, U) P(advice | S, U, Z) P(end | S, U, A)
    P(S' | S, U, A) P(U' | S, U, A, S') P(R | S, U, A, S')

Nothing reads W, and only the advice reads Z. Each function here runs on NumPy's arrays and on JAX's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.networks import Network, joined, sigmoid, softplus
from agents.models.world.parameters import LawConstants, LawParams, ProxyConstants
from confounded_envs.support import Array

LEAST_SPREAD = 0.1  # Of a column's own. A law that was any sharper would take over the network that it shares.
LEAST_DRIFT = 0.03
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


class Laws(NamedTuple):
    """One method for each law. Its arguments are the law's parents, with a row for each case."""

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

    def drift(self, state: Array, u: Array, action: Array, move: Array) -> Normal:
        """Of the next U, less what is retained."""
        out = self.params.drift(joined(state, u, move), action)
        size = u.shape[1]
        scale = self.constants.hidden.drift_scale
        return Normal(scale * out[:, :size], scale * softplus(out[:, size:] + 0.6) + LEAST_DRIFT)

    def next_kind_logits(self, state: Array, u: Array, action: Array, move: Array) -> Array:
        staying = self.constants.hidden.retention + 2 * self.params.retention_shift
        return 2 * self.params.drift(joined(state, u, move), action) + staying * u

    def next_u(self, state: Array, u: Array, action: Array, move: Array, noise: Array) -> Array:
        if self.has_kinds:
            return drawn_kind(self.next_kind_logits(state, u, action, move), noise)
        drift = self.drift(state, u, action, move)
        return (self.retention * u + drift.mean + drift.spread * noise).clip(-8, 8)

    def w(self, state: Array, u: Array) -> Mixed:
        return _proxy(self.params.w, self.constants.w, state, u)

    def z(self, state: Array, u: Array) -> Mixed:
        return _proxy(self.params.z, self.constants.z, state, u)

    def allowed_logits(self, state: Array, clock: Array) -> Array:
        return 4 * self.params.allowed(joined(state, clock))

    def advice_chances(self, state: Array, u: Array, z: Array, clock: Array, allowed: Array) -> Array:
        """The expert intends an allowed action, and now and then slips to any."""
        xp = state.__array_namespace__()
        logits = 2 * self.params.advice(joined(state, u, z, clock))
        allowed = allowed + 1e-6 if allowed.shape[1] else xp.ones_like(logits)
        odds = xp.exp(logits.clip(-20, 20)) * allowed
        slips = sigmoid(self.params.slip_logit)
        return (1 - slips) * odds / odds.sum(axis=1)[:, None] + slips * allowed / allowed.sum(axis=1)[:, None]

    def ending_logit(self, state: Array, u: Array, action: Array) -> Array:
        return self.constants.ending_logit + 2 * self.params.ending(joined(state, u), action)[:, 0]

    def move(self, state: Array, u: Array, action: Array) -> Mixed:
        """Of the next state, before ``coupled`` ties its numbers together."""
        return Mixed.of(self.params.move(joined(state, u), action), self.constants.move.groups)

    def uncoupled(self, move: Array, action: Array) -> Array:
        """Each number less a line in the earlier ones, whose slopes depend on the action."""
        return _times(self.constants.move.uncoupling, move, action)

    def coupled(self, move: Array, action: Array) -> Array:
        return _times(self.constants.move.coupling, move, action)

    def following(self, state: Array, action: Array, move: Array) -> Array:
        """The next state, within its bounds."""
        constants = self.constants.move
        count = len(constants.step)
        numbers = joined(state, action) @ constants.trend + constants.step * move[:, :count]
        return joined(numbers.clip(constants.low, constants.high), move[:, count:])

    def reward(
        self, state: Array, u: Array, action: Array, move: Array, clock: Array, ended: Array, last: Array
    ) -> Normal:
        """Of its ``core``. At a last row the move is its mean. For a reward of two values, the mean lies between."""
        xp = state.__array_namespace__()
        usual = self.constants.running_reward
        final = self.constants.last_reward
        running_mean, running_spread = self.params.running_reward(joined(state, u, move, clock), action).T
        extra_mean, last_spread = self.params.last_reward(joined(state, u, ended[:, None]), action).T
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

    def tail(self, state: Array, u: Array, action: Array, last: Array) -> Normal | None:
        """Of the rest, if there are limits."""
        spread = self.constants.tail_spread
        if self.params.tail is None or spread is None:
            return None
        return Normal(spread * self.params.tail(joined(state, u, last[:, None]), action)[:, 0], spread + 0 * last)


def _proxy(network: Network, constants: ProxyConstants, state: Array, u: Array) -> Mixed:
    return Mixed.of(network(joined(state, u)) + u @ constants.loadings, constants.groups, constants.floors)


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
