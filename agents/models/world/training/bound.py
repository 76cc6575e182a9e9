"""A lower bound on the likelihood of stretches of the log, and draws of U that go with it.

U's posterior is a linear Gaussian chain. A network turns each row into a normal reading of that row's U, the model's
own drift links the rows, and a Kalman smoother joins the two.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from agents.models.world.coding import Logged
from agents.models.world.laws import Laws, Normal
from agents.models.world.networks import joined
from confounded_envs.support import Array


def bound(laws: Laws, stretches: Logged, noise: Array) -> tuple[Array, Array]:
    """Each row's part of the bound, and its U. Arrays are (steps, stretches, ...), and episodes may end within one."""
    steps, count = stretches.reward.shape
    rows = Logged(*(each.reshape(steps * count, *each.shape[2:]) for each in stretches))

    def by_step(x: Array) -> Array:
        return x.reshape(steps, count, *x.shape[1:])

    def arriving(start: Normal, drift: Normal) -> Normal:
        """The law of each row's U, less what is retained of the last one."""
        pairs = zip(start, drift, strict=True)
        return Normal(*(jnp.where(fresh, by_step(own), jnp.roll(by_step(moved), 1, axis=0)) for own, moved in pairs))

    fresh = jnp.asarray(stretches.first > 0).at[0].set(True)[..., None]
    retained = laws.retention * ~fresh
    start = laws.start(rows.state, rows.clock, rows.first)
    reading, precision = _reading(laws, rows)
    guessed = arriving(start, laws.drift(rows.state, reading, rows.action, rows.move))
    u, posterior = _smoothed(by_step(reading), by_step(precision), retained, guessed, noise)

    flat_u = u.reshape(steps * count, -1)
    prior = arriving(start, laws.drift(rows.state, flat_u, rows.action, rows.move))
    prior = Normal(prior.mean + retained * jnp.roll(u, 1, axis=0), prior.spread)
    return by_step(log_chances(laws, rows, flat_u)) - _divergence(posterior, prior).sum(axis=2), u


def _reading(laws: Laws, rows: Logged) -> tuple[Array, Array]:
    """What a row alone says of its U: a mean and a precision."""
    flags = jnp.stack([laws.core(rows.reward, rows.last).clip(-8, 8), rows.ended, rows.last], axis=1)
    seen = joined(rows.state, rows.z, rows.w, rows.move, flags, rows.advice)
    assert laws.params.reading is not None
    out = laws.params.reading(seen, rows.action)
    size = rows.reading.shape[1]
    return rows.reading + out[:, :size], jnp.exp((out[:, size:] + 1).clip(-6, 7))


def _smoothed(reading: Array, precision: Array, retained: Array, step: Normal, noise: Array) -> tuple[Array, Normal]:
    """A path of U, and each step's law given the step before."""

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
    return u, Normal(u - spread * noise, spread)


def _divergence(first: Normal, second: Normal) -> Array:
    ratio = first.spread / second.spread
    return (ratio**2 + ((first.mean - second.mean) / second.spread) ** 2 - 1) / 2 - jnp.log(ratio)


def _flag_log_chance(logit: Array, flag: Array) -> Array:
    return flag * logit - jax.nn.softplus(logit)


def log_chances(laws: Laws, rows: Logged, u: Array) -> Array:
    """Of all that each row shows, given its U."""
    state = rows.state
    action = rows.action
    total = laws.w(state, u).log_chance(rows.w) + laws.z(state, u).log_chance(rows.z)
    advice = laws.advice_chances(state, u, rows.z, rows.clock, rows.allowed)
    total += (rows.advice * jnp.log(advice + 1e-9)).sum(axis=1)
    total += _flag_log_chance(laws.allowed_logits(state, rows.clock), rows.allowed).sum(axis=1)
    total += (rows.goes_on + rows.ended) * _flag_log_chance(laws.ending_logit(state, u, action), rows.ended)
    law = laws.move(state, u, action)
    total += rows.goes_on * law.log_chance(laws.uncoupled(rows.move, action))

    expected = jax.lax.stop_gradient(laws.coupled(law.mean, action))
    move = jnp.where(rows.goes_on[:, None] > 0, rows.move, expected)
    reward = laws.reward(state, u, action, move, rows.clock, rows.ended, rows.last)
    if len(laws.constants.reward_values):
        low, high = laws.constants.reward_values
        other = jnp.where(rows.reward > (low + high) / 2, low, high)
        earned = jnp.log(jnp.abs(reward.mean - other) / (high - low))
    else:
        core = laws.core(rows.reward, rows.last)
        earned = reward.log_chance(core)
        if (tail := laws.tail(state, jax.lax.stop_gradient(u), action, rows.last)) is not None:
            earned += tail.log_chance(rows.reward - core)
    return total + (rows.goes_on + rows.last) * earned
