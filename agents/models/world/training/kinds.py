"""The exact likelihood of stretches of the log where U is one of a few kinds, and draws of U that go with it.

These are the forward pass of a hidden Markov model, and sampling backwards.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from agents.models.world.coding import Logged
from agents.models.world.laws import Laws, drawn_kind
from agents.models.world.memory import DECAYS
from agents.models.world.training.bound import log_chances
from confounded_envs.support import Array


def likelihood(laws: Laws, stretches: Logged, noise: Array) -> tuple[Array, Array]:
    """As ``bound``: each row's log chance given those before it, and its U."""
    steps, count = stretches.reward.shape
    kinds = len(laws.constants.hidden.retention)
    rows = Logged(*(each.reshape(steps * count, *each.shape[2:]) for each in stretches))
    copies = Logged(*(jnp.repeat(each, kinds, axis=0) for each in rows))
    u = jnp.tile(jnp.eye(kinds), (steps * count, 1))

    shown, causes = log_chances(laws, copies, u, lambda own: jnp.zeros((len(own), len(DECAYS), own.shape[1])))
    shown = shown.reshape(steps, count, kinds)
    starts = jax.nn.softmax(laws.first_kind_logits(rows.state, rows.clock, rows.first)).reshape(steps, count, 1, kinds)
    moves = jax.nn.softmax(laws.next_kind_logits(causes, copies.action, copies.move))
    moves = jnp.roll(moves.reshape(steps, count, kinds, kinds), 1, axis=0)
    is_fresh = jnp.asarray(stretches.first > 0).at[0].set(True)[..., None, None]
    return filtered_and_drawn(jnp.where(is_fresh, starts, moves), shown, jax.lax.erf(noise / 2**0.5))


def filtered_and_drawn(arrivals: Array, shown: Array, noise: Array) -> tuple[Array, Array]:
    """``arrivals`` is (steps, stretches, kind before, kind), and ``shown`` has a row's log chance by its kind."""

    def forward(belief: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        joint = jnp.log((belief[..., None] * row[0]).sum(axis=1) + 1e-12) + row[1]
        belief = jax.nn.softmax(joint)
        return belief, (belief, jax.nn.logsumexp(joint, axis=1))

    def backward(fit_to_next: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        belief, arrival, own_noise = row
        kind = drawn_kind(jnp.log(belief * fit_to_next + 1e-30), own_noise)
        return (arrival * kind[:, None]).sum(axis=2), kind

    flat = jnp.ones_like(shown[0]) / shown.shape[2]
    beliefs, log_likelihoods = jax.lax.scan(forward, flat, (arrivals, shown))[1]
    rows = jax.lax.stop_gradient((beliefs, arrivals, noise))
    return log_likelihoods, jax.lax.scan(backward, flat, rows, reverse=True)[1]
