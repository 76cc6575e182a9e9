"""A lower bound on the likelihood of stretches of the log, and draws of U that go with it.

U's posterior is a linear Gaussian chain. A network turns each row into a normal reading of that row's U, the model's
own drift links the rows, and a Kalman smoother joins the two.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from agents.models.world.coding import Logged
from agents.models.world.laws import Causes, Laws, Mixed, Normal
from agents.models.world.memory import DECAYS, Arrow, Columns
from agents.models.world.networks import joined
from confounded_envs.support import Array


class SameEpisode(NamedTuple):
    """``same`` is (stretches, steps, steps): whether two steps are of one episode. Its methods take and give rows."""

    same: Array

    @classmethod
    def of(cls, first: Array) -> SameEpisode:
        episode = first.cumsum(axis=0).T
        return cls((episode[:, :, None] == episode[:, None, :]).astype(first.dtype))

    def _by_stretch(self, values: Array) -> Array:
        count, steps, _ = self.same.shape
        return values.reshape(steps, count, values.shape[1])

    def sums(self, values: Array) -> Array:
        """Over the earlier steps, as ``added`` builds them. They start afresh with the stretch."""
        steps = np.arange(self.same.shape[1])
        ages = (steps[:, None] - steps - 1)[:, None]
        kernel = np.float32((ages >= 0) * DECAYS[:, None] ** ages.clip(0))
        sums = jnp.einsum("btds,sbc->tbdc", self.same[:, :, None] * kernel, self._by_stretch(values))
        return sums.reshape(len(values), len(DECAYS), values.shape[1])

    def means(self, values: Array) -> Array:
        """Over all of the steps."""
        shares = self.same / self.same.sum(axis=2, keepdims=True)
        return jnp.einsum("bts,sbc->tbc", shares, self._by_stretch(values)).reshape(values.shape)


def bound(laws: Laws, stretches: Logged, noise: Array) -> tuple[Array, Array]:
    """Each row's part of the bound, and its U. Arrays are (steps, stretches, ...), and episodes may end within one."""
    steps, count = stretches.reward.shape
    rows = Logged(*(each.reshape(steps * count, *each.shape[2:]) for each in stretches))
    within = SameEpisode.of(stretches.first)

    def by_step(x: Array) -> Array:
        return x.reshape(steps, count, *x.shape[1:])

    def arriving(start: Normal, drift: Normal) -> Normal:
        """The law of each row's U, less what is retained of the last one."""
        pairs = zip(start, drift, strict=True)
        return Normal(*(jnp.where(fresh, by_step(own), jnp.roll(by_step(moved), 1, axis=0)) for own, moved in pairs))

    fresh = jnp.asarray(stretches.first > 0).at[0].set(True)[..., None]
    retained = laws.retention * ~fresh
    start = laws.start(rows.state, rows.clock, rows.first)
    reading, precision = _reading(laws, rows, within)
    unknown = jnp.zeros((len(reading), len(DECAYS), sum(laws.widths)))
    causes = laws.causes(rows.state, reading, 0 * rows.w, laws.split(unknown), rows.acted, rows.action)
    guessed = arriving(start, laws.drift(causes, rows.action, rows.move))
    u, spread = _smoothed(by_step(reading), by_step(precision), retained, guessed, noise)
    u += by_step((laws.params.lingering * within.sums((spread * noise).reshape(reading.shape))).sum(axis=1) / 4)
    posterior = Normal(u - spread * noise, spread)

    shown, causes = log_chances(laws, rows, u.reshape(reading.shape), within.sums)
    prior = arriving(start, laws.drift(causes, rows.action, rows.move))
    prior = Normal(prior.mean + retained * jnp.roll(u, 1, axis=0), prior.spread)
    return by_step(shown) - _divergence(posterior, prior).sum(axis=2), u


def _reading(laws: Laws, rows: Logged, within: SameEpisode) -> tuple[Array, Array]:
    """What a row says of its U: a mean and a precision. Its episode's means tell a lasting offset from U."""
    reward = laws.core(rows.reward, rows.last).clip(-8, 8)[:, None]
    signs = joined(rows.z, rows.w, rows.move, reward, rows.advice)
    seen = joined(rows.state, signs, rows.ended[:, None], rows.last[:, None], rows.acted, within.means(signs))
    assert laws.params.reading is not None
    out = laws.params.reading(seen, rows.action)
    size = rows.reading.shape[1]
    return rows.reading + out[:, :size], jnp.exp((out[:, size:] + 1).clip(-6, 7))


def _smoothed(reading: Array, precision: Array, retained: Array, step: Normal, noise: Array) -> tuple[Array, Array]:
    """A path of U, and each step's spread given the step before."""

    def backward(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        own_information, own_precision, kept, shift, variance = row
        information = later[0] + own_information
        total = later[1] + own_precision
        damping = kept / (1 + variance * total)
        return (damping * (information - total * shift), damping * kept * total), (information, total)

    def onward(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        u = row[0] * before + row[1]
        return u, u

    nothing = jnp.zeros_like(reading[0])
    variance = step.spread**2
    rows = reading * precision, precision, retained, step.mean, variance
    information, total = jax.lax.scan(backward, (nothing, nothing), rows, reverse=True)[1]
    shrink = 1 / (1 + variance * total)
    spread = jnp.sqrt(variance * shrink)
    added = shrink * (step.mean + variance * information) + spread * noise
    u = jax.lax.scan(onward, nothing, (shrink * retained, added))[1]
    return u, spread


def _divergence(first: Normal, second: Normal) -> Array:
    ratio = first.spread / second.spread
    return (ratio**2 + ((first.mean - second.mean) / second.spread) ** 2 - 1) / 2 - jnp.log(ratio)


def _flag_log_chance(logit: Array, flag: Array) -> Array:
    return flag * logit - jax.nn.softplus(logit)


def log_chances(laws: Laws, rows: Logged, u: Array, summed: Callable[[Array], Array]) -> tuple[Array, Causes]:
    """Of all that each row shows, given the path of U. ``summed`` gives some columns' sums over the earlier steps."""
    state = rows.state
    w = laws.w(state, u, rows.acted)
    z = laws.z(state, u)
    intent = laws.intent_logits(state, u, rows.z, rows.clock)
    own_advice = rows.advised[:, None] * (rows.advice - laws.advice_chances(intent, rows.allowed))
    own = Columns(w.own_part(rows.w), z.own_part(rows.z), own_advice, u, jnp.ones((len(u), 1)))
    past = laws.split(summed(joined(*own)))

    total = w.law(past.w, past.ones).log_chance(rows.w) + z.law(past.z, past.ones).log_chance(rows.z)
    advice = laws.advice_chances(intent + laws.habit_logits(u, past), rows.allowed)
    total += (rows.advice * jnp.log(advice + 1e-9)).sum(axis=1)
    total += _flag_log_chance(laws.allowed_logits(state, rows.clock), rows.allowed).sum(axis=1)

    leaning = jax.lax.stop_gradient(laws).leaning(state, u, rows.clock)
    causes = laws.causes(state, u, own.w, past, rows.acted, leaning)
    total += (rows.goes_on + rows.ended) * _flag_log_chance(laws.ending_logit(causes, rows.action), rows.ended)
    law = laws.move(causes, rows.action)
    total += rows.goes_on * _move_log_chance(laws, law, rows)
    expected = jax.lax.stop_gradient(laws.coupled(law.mean, rows.action))
    move = jnp.where(rows.goes_on[:, None] > 0, rows.move, expected)

    def echo(own_reward: Array) -> Array:
        shift = laws.params.reward_echo.shift(summed(own_reward[:, None]), past.ones)[:, 0]
        return laws.constants.arrows[Arrow.EARLIER_REWARDS_TO_REWARD] * shift

    return total + (rows.goes_on + rows.last) * _reward_log_chance(laws, rows, causes, move, echo), causes


def _move_log_chance(laws: Laws, law: Mixed, rows: Logged) -> Array:
    """A coarse number has the chance of all the moves that end at its value, in place of a density."""
    move = laws.uncoupled(rows.move, rows.action)
    coarse = laws.constants.move.coarse
    if not len(coarse):
        return law.log_chance(move)
    own = Normal(law.numbers.mean[:, coarse], law.numbers.spread[:, coarse])
    is_span = rows.below + rows.above > 0
    low = (move[:, coarse] - jnp.where(is_span, rows.below, 1) - own.mean) / own.spread
    high = (move[:, coarse] + rows.above - own.mean) / own.spread
    # The span is turned to lie in the lower tail, where the normal's distribution function is precise.
    near, far = (log_ndtr(each.clip(-30, 30)) for each in (jnp.minimum(high, -low), jnp.minimum(low, -high)))
    spans = near + jnp.log1p(1e-6 - jnp.exp(far - near))
    return law.log_chance(move) + (is_span * (spans - own.log_chance(move[:, coarse]))).sum(axis=1)


def _reward_log_chance(laws: Laws, rows: Logged, causes: Causes, move: Array, echo: Callable[[Array], Array]) -> Array:
    """The ``echo`` of a reward's earlier own parts has a mean of 0 under any policy, so no simulation needs it."""
    reward = laws.reward(causes, rows.action, move, rows.clock, rows.ended, rows.last)
    if len(laws.constants.reward_values):
        low, high = laws.constants.reward_values
        other = jnp.where(rows.reward > (low + high) / 2, low, high)
        return jnp.log(jnp.abs(reward.mean - other) / (high - low))
    core = laws.core(rows.reward, rows.last)
    earned = reward.log_chance(core - echo(core - reward.mean))
    tail = laws.tail(jax.lax.stop_gradient(causes), rows.action, rows.last)
    return earned if tail is None else earned + tail.log_chance(rows.reward - core)
