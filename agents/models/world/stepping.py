"""One step of the learned world, for a batch of episodes. It runs on NumPy's arrays and on JAX's.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.laws import Laws, Noise, Normal
from agents.models.world.networks import Tensor, sigmoid

SURE_LOGIT = 3.0  # Past it, the state is taken to settle whether an action is allowed.


class Luck(NamedTuple):
    """All that is random in a step. It does not depend on the action, so that two policies can meet the same."""

    z: Noise
    advice: Tensor
    move: Noise
    drift: Tensor
    ending: Tensor
    allowed: Tensor

    @classmethod
    def draw(cls, rng: np.random.Generator, laws: Laws, shape: tuple[int, ...]) -> Luck:
        z = noise_for(rng, laws, "z", shape)
        advice = rng.gumbel(size=(*shape, len(laws.fixed["coupling"]))).astype(np.float32)
        move = Noise(
            _normals(rng, shape, len(laws.fixed["step"])), _gumbels(rng, shape, len(laws.fixed["state groups"]))
        )
        drift = hidden_noise(rng, laws, shape)
        ending = rng.random(shape, dtype=np.float32)
        allowed = rng.logistic(size=(*shape, len(laws.nets["allowed"]["bias"]))).astype(np.float32)
        return cls(z, advice, move, drift, ending, allowed.clip(-SURE_LOGIT, SURE_LOGIT))

    def mirrored(self) -> Luck:
        """With the opposite normal noise in what follows. Averaged with this, what is linear in it cancels."""
        return self._replace(move=self.move._replace(normal=-self.move.normal), drift=-self.drift)


def _normals(rng: np.random.Generator, shape: tuple[int, ...], columns: int) -> Tensor:
    return rng.standard_normal((*shape, columns), dtype=np.float32)


def _gumbels(rng: np.random.Generator, shape: tuple[int, ...], columns: int) -> Tensor:
    return rng.gumbel(size=(*shape, columns)).astype(np.float32)


def hidden_noise(rng: np.random.Generator, laws: Laws, shape: tuple[int, ...]) -> Tensor:
    if laws.has_kinds:
        return 2 * rng.random((*shape, 1), dtype=np.float32) - 1
    return _normals(rng, shape, len(laws.fixed["drift"]))


def noise_for(rng: np.random.Generator, laws: Laws, role: str, shape: tuple[int, ...]) -> Noise:
    levels = len(laws.fixed[f"{role} groups"])
    numbers = (laws.fixed[f"{role} loadings"].shape[1] - levels) // 2
    return Noise(_normals(rng, shape, numbers), _gumbels(rng, shape, levels))


class Shown(NamedTuple):
    """What a policy meets besides the state. ``allowed`` is (rows, actions) of 0 and 1."""

    z: Tensor
    advice: Tensor
    allowed: Tensor


class Outcome(NamedTuple):
    """Where an action leads if the episode goes on, the chance that it does, and the mean reward either way."""

    state: Tensor
    u: Tensor
    goes_on: Tensor
    running_reward: Normal
    last_reward: Normal

    @property
    def reward(self) -> Tensor:
        return self.goes_on * self.running_reward.mean + (1 - self.goes_on) * self.last_reward.mean


def show(laws: Laws, state: Tensor, u: Tensor, clock: Tensor, luck: Luck) -> Shown:
    xp = state.__array_namespace__()
    z = laws.proxy("z", state, u).draw(luck.z)
    logits = laws.allowed_logits(state, clock) + luck.allowed
    allowed = ((logits > 0) | (logits >= logits.max(axis=1, initial=-1e9)[:, None])).astype(state.dtype)
    chances = laws.advice_chances(state, u, z, clock, allowed)
    advice = (xp.log(chances + 1e-12) + luck.advice).argmax(axis=1)
    return Shown(z, advice, allowed if allowed.shape[1] else xp.ones_like(chances))


def outcome(
    laws: Laws, state: Tensor, u: Tensor, action: Tensor, clock: Tensor, at_horizon: Tensor, luck: Luck
) -> Outcome:
    """``at_horizon`` is 1 in the rows of the last step."""
    law = laws.move(state, u, action)
    move = laws.coupled(law.draw(luck.move), action)
    following_u = laws.next_u(state, u, action, move, luck.drift)
    goes_on = (1 - at_horizon) * sigmoid(-laws.ending_logit(state, u, action))

    extra = laws.last_reward(state, u, action, 1 - at_horizon)
    running = laws.reward(laws.running_reward(state, u, action, move, clock), extra, 0 * goes_on)
    last = laws.reward(
        laws.running_reward(state, u, action, laws.coupled(law.mean, action), clock), extra, 0 * goes_on + 1
    )
    if laws.has_tail:
        running, last = (_sum(x, laws.tail(state, u, action, 0 * goes_on + k)) for k, x in enumerate((running, last)))
    return Outcome(laws.following(state, action, move), following_u, goes_on, running, last)


def _sum(first: Normal, second: Normal) -> Normal:
    return Normal(first.mean + second.mean, (first.spread**2 + second.spread**2) ** 0.5)
