"""One step of the learned world, for a batch of episodes. It runs on NumPy's arrays and on JAX's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.laws import Laws, Noise, Normal
from agents.models.world.networks import sigmoid, single
from agents.models.world.parameters import ProxyConstants
from confounded_envs.support import Array

SURE_LOGIT = 3.0  # Past it, the state is taken to settle whether an action is allowed.


class Luck(NamedTuple):
    """All that is random in a step. It does not depend on the action, so that two policies can meet the same."""

    z: Noise
    advice: Array
    move: Noise
    drift: Array
    ending: Array
    allowed: Array

    @classmethod
    def draw(cls, rng: np.random.Generator, laws: Laws, shape: tuple[int, ...]) -> Luck:
        move = laws.constants.move
        return cls(
            z=proxy_noise(rng, laws.constants.z, shape),
            advice=_gumbels(rng, shape, len(laws.params.advice.bias)),
            move=Noise(_normals(rng, shape, len(move.step)), _gumbels(rng, shape, len(move.groups))),
            drift=hidden_noise(rng, laws, shape),
            ending=rng.random(shape, dtype=np.float32),
            allowed=single(rng.logistic(size=(*shape, len(laws.params.allowed.bias)))).clip(-SURE_LOGIT, SURE_LOGIT),
        )

    def mirrored(self) -> Luck:
        """With the opposite normal noise in what follows. Averaged with this, what is linear in it cancels."""
        return self._replace(move=self.move._replace(normal=-self.move.normal), drift=-self.drift)


def _normals(rng: np.random.Generator, shape: tuple[int, ...], columns: int) -> Array:
    return rng.standard_normal((*shape, columns), dtype=np.float32)


def _gumbels(rng: np.random.Generator, shape: tuple[int, ...], columns: int) -> Array:
    return rng.gumbel(size=(*shape, columns)).astype(np.float32)


def hidden_noise(rng: np.random.Generator, laws: Laws, shape: tuple[int, ...]) -> Array:
    if laws.has_kinds:
        return 2 * rng.random((*shape, 1), dtype=np.float32) - 1
    return _normals(rng, shape, len(laws.constants.hidden.drift_scale))


def proxy_noise(rng: np.random.Generator, proxy: ProxyConstants, shape: tuple[int, ...]) -> Noise:
    return Noise(_normals(rng, shape, len(proxy.floors)), _gumbels(rng, shape, len(proxy.groups)))


class Shown(NamedTuple):
    """What a policy meets besides the state. ``allowed`` is (rows, actions) of 0 and 1."""

    z: Array
    advice: Array
    allowed: Array


class Transition(NamedTuple):
    """Where an action leads if the episode goes on, the chance that it does, and the mean reward either way."""

    state: Array
    u: Array
    goes_on: Array
    running_reward: Normal
    last_reward: Normal

    @property
    def reward(self) -> Array:
        return self.goes_on * self.running_reward.mean + (1 - self.goes_on) * self.last_reward.mean


def show(laws: Laws, state: Array, u: Array, clock: Array, luck: Luck) -> Shown:
    xp = state.__array_namespace__()
    z = laws.z(state, u).draw(luck.z)
    logits = laws.allowed_logits(state, clock) + luck.allowed
    allowed = ((logits > 0) | (logits >= logits.max(axis=1, initial=-1e9)[:, None])).astype(state.dtype)
    chances = laws.advice_chances(state, u, z, clock, allowed)
    advice = (xp.log(chances + 1e-12) + luck.advice).argmax(axis=1)
    return Shown(z, advice, allowed if allowed.shape[1] else xp.ones_like(chances))


def transition(
    laws: Laws, state: Array, u: Array, action: Array, clock: Array, at_horizon: Array, luck: Luck
) -> Transition:
    """``at_horizon`` is 1 in the rows of the last step."""
    law = laws.move(state, u, action)
    move = laws.coupled(law.draw(luck.move), action)
    following_u = laws.next_u(state, u, action, move, luck.drift)
    goes_on = (1 - at_horizon) * sigmoid(-laws.ending_logit(state, u, action))

    def reward(move: Array, last: Array) -> Normal:
        core = laws.reward(state, u, action, move, clock, 1 - at_horizon, last)
        if (tail := laws.tail(state, u, action, last)) is None:
            return core
        return Normal(core.mean + tail.mean, (core.spread**2 + tail.spread**2) ** 0.5)

    running = reward(move, last=0 * goes_on)
    last = reward(laws.coupled(law.mean, action), last=0 * goes_on + 1)
    return Transition(laws.following(state, action, move), following_u, goes_on, running, last)
