"""One step of the learned world, for a batch of episodes. It runs on NumPy's arrays and on JAX's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.laws import Laws, Noise, Normal, centred
from agents.models.world.memory import DECAYS, Arrow, Columns, added
from agents.models.world.networks import joined, sigmoid, single
from agents.models.world.parameters import ProxyConstants
from confounded_envs.support import Array

UNTRIED = 0.01  # Of an even chance. An action that is logged less often at some U is as good as never tried there.
SURE_LOGIT = 3.0  # Past it, the state is taken to settle whether an action is allowed.


class Luck(NamedTuple):
    """All that is random in a step. It does not depend on the action, so that two policies can meet the same."""

    w: Noise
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
            w=_proxy_noise(rng, laws.constants.w, shape),
            z=_proxy_noise(rng, laws.constants.z, shape),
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


def _proxy_noise(rng: np.random.Generator, proxy: ProxyConstants, shape: tuple[int, ...]) -> Noise:
    return Noise(_normals(rng, shape, len(proxy.floors)), _gumbels(rng, shape, len(proxy.groups)))


class Position(NamedTuple):
    """All that the laws carry from step to step. ``sums`` and ``registers`` are those of ``memory.py``."""

    state: Array
    u: Array
    sums: Array
    registers: Array

    @classmethod
    def first(cls, laws: Laws, state: Array, u: Array) -> Position:
        sums = np.zeros((len(u), len(DECAYS), sum(laws.widths)), dtype=np.float32)
        registers = np.zeros((len(u), len(laws.constants.delays.entering), len(laws.params.advice.bias)), np.float32)
        return cls(state, u, sums, registers)

    def recalled(self, laws: Laws) -> Array:
        """All of the past that bears on the rewards to come, other than through the advice.

        That takes every register, since an action whose effect is still on its way is in one that no law reads.
        """
        count, registers, actions = self.registers.shape
        arrows = laws.constants.arrows
        weight = arrows[Arrow.EARLIER_ACTIONS_TO_REWARD] + arrows[Arrow.EARLIER_ACTIONS_TO_STATE]
        pending = 2 * weight.clip(max=1) * self.registers[..., 1:].reshape(count, registers * (actions - 1))
        return joined(laws.earlier_w(laws.split(self.sums)), pending)

    def described(self, laws: Laws) -> Array:
        return joined(self.state, self.u, self.recalled(laws))


class Unseen(NamedTuple):
    """What a step's outcome reads of it, besides its position: its ``Columns``, joined, and the expert's leaning."""

    own: Array
    leaning: Array


class Shown(NamedTuple):
    """What a step shows besides the state. ``allowed`` is (rows, actions) of 0 and 1."""

    w: Array
    z: Array
    advice: Array
    allowed: Array
    unseen: Unseen
    advice_logits: Array


class Transition(NamedTuple):
    """Where an action leads if the episode goes on, the chance that it does, and the mean reward either way."""

    position: Position
    goes_on: Array
    running_reward: Normal
    last_reward: Normal

    @property
    def reward(self) -> Array:
        return self.goes_on * self.running_reward.mean + (1 - self.goes_on) * self.last_reward.mean


def show(laws: Laws, now: Position, clock: Array, luck: Luck) -> Shown:
    state, u = now.state, now.u
    xp = state.__array_namespace__()
    past = laws.split(now.sums)
    w_proxy = laws.w(state, u, laws.constants.delays(now.registers))
    z_proxy = laws.z(state, u)
    w = w_proxy.law(past.w, past.ones).draw(luck.w)
    z = z_proxy.law(past.z, past.ones).draw(luck.z)
    logits = laws.allowed_logits(state, clock) + luck.allowed
    allowed = ((logits > 0) | (logits >= logits.max(axis=1, initial=-1e9)[:, None])).astype(state.dtype)
    intent = laws.intent_logits(state, u, z, clock)
    advice_logits = intent + laws.habit_logits(u, past)
    chances = laws.advice_chances(advice_logits, allowed)
    advice = (xp.log(chances + 1e-12) + luck.advice).argmax(axis=1)
    own_advice = (advice[:, None] == np.arange(chances.shape[1])) - laws.advice_chances(intent, allowed)
    own = Columns(w_proxy.own_part(w), z_proxy.own_part(z), own_advice, u, xp.ones_like(u[:, :1]))
    unseen = Unseen(joined(*own), laws.leaning(state, u, clock))
    return Shown(w, z, advice, allowed if allowed.shape[1] else xp.ones_like(chances), unseen, advice_logits)


def untried(laws: Laws, shown: Shown, overridden: Array | float) -> Array:
    """(rows, actions): from 0 to 1, as the log's chance of the action at this S and U falls to nothing.

    What Z and the past add to the expert's logits is averaged out, by the probit approximation over this batch.
    ``overridden`` is the share of the logged actions that were not the advice.
    """
    leaning = shown.unseen.leaning
    actions = leaning.shape[1]
    variance = (centred(shown.advice_logits) - leaning).var(axis=0).sum() * 2 / max(actions - 1, 1)
    advised = laws.advice_chances(leaning / (1 + np.pi / 8 * variance) ** 0.5, shown.allowed)
    return (1 - ((1 - overridden) * actions * advised + overridden) / UNTRIED).clip(0)


def transition(
    laws: Laws, now: Position, unseen: Unseen, action: Array, clock: Array, at_horizon: Array, luck: Luck
) -> Transition:
    """``at_horizon`` is 1 in the rows of the last step."""
    acted = laws.constants.delays(now.registers)
    causes = laws.causes(now.state, now.u, laws.split(unseen.own).w, laws.split(now.sums), acted, unseen.leaning)
    law = laws.move(causes, action)
    move, state = laws.arrived(now.state, action, law.draw(luck.move))
    u = laws.next_u(causes, action, move, luck.drift)
    goes_on = (1 - at_horizon) * sigmoid(-laws.ending_logit(causes, action))

    def reward(move: Array, last: Array) -> Normal:
        core = laws.reward(causes, action, move, clock, 1 - at_horizon, last)
        if (tail := laws.tail(causes, action, last)) is None:
            return core
        return Normal(core.mean + tail.mean, (core.spread**2 + tail.spread**2) ** 0.5)

    running = reward(move, last=0 * goes_on)
    last = reward(laws.coupled(law.mean, action), last=0 * goes_on + 1)
    following = Position(state, u, added(now.sums, unseen.own), laws.constants.delays.after(now.registers, action))
    return Transition(following, goes_on, running, last)
