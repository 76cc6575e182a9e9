"""The world model's laws, which obey the proxies' exclusions.

    P(U | S) P(W | S, U) P(Z | S, U) P(advice | S, U, Z) P(end | S, U, A)
    P(S' | S, U, A) P(U' | S, U, A, S') P(R | S, U, A, S')

Nothing reads W, and only the advice reads Z. Each function here runs on NumPy's arrays and on JAX's.
See "The world model" in docs/method.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world.networks import Network, Tensor, forward, joined, sigmoid, softplus

LEAST_SPREAD = 0.1  # Of a column's own. A law that was any sharper would take over the network that it shares.
LEAST_DRIFT = 0.03
HALF_LOG_TAU = 0.5 * float(np.log(2 * np.pi))


class Normal(NamedTuple):
    mean: Tensor
    spread: Tensor

    def log_chance(self, x: Tensor) -> Tensor:
        """Of each entry."""
        return -0.5 * ((x - self.mean) / self.spread) ** 2 - x.__array_namespace__().log(self.spread) - HALF_LOG_TAU


class Noise(NamedTuple):
    """For one role: standard normals for its numbers, and Gumbel draws for its levels."""

    normal: Tensor
    gumbel: Tensor


class Mixed(NamedTuple):
    """The law of a role's numbers and categories. ``groups`` says whose each level is."""

    numbers: Normal
    logits: Tensor
    groups: Tensor

    @classmethod
    def of(cls, out: Tensor, groups: Tensor, floors: Tensor = 0.0) -> Mixed:
        count = (out.shape[1] - len(groups)) // 2
        spread = softplus(2 * out[:, count : 2 * count] + 0.6) + LEAST_SPREAD
        numbers = Normal(out[:, :count], _at_least(spread, floors))
        return cls(numbers, (2 * out[:, 2 * count :]).clip(-15, 15), groups)

    def log_chance(self, x: Tensor) -> Tensor:
        xp = x.__array_namespace__()
        count = self.numbers.mean.shape[1]
        totals = xp.log(xp.exp(self.logits) @ self.groups).sum(axis=1)
        return self.numbers.log_chance(x[:, :count]).sum(axis=1) + (x[:, count:] * self.logits).sum(axis=1) - totals

    @property
    def mean(self) -> Tensor:
        odds = self.logits.__array_namespace__().exp(self.logits)
        return joined(self.numbers.mean, odds / (odds @ self.groups @ self.groups.T))

    def draw(self, noise: Noise) -> Tensor:
        numbers = self.numbers.mean + self.numbers.spread * noise.normal
        if not len(self.groups):
            return numbers
        scores = self.logits + noise.gumbel
        tops = (scores[..., None] - 1e3 * (1 - self.groups)).max(axis=1)
        return joined(numbers, (scores >= tops[:, self.groups.argmax(axis=1)]).astype(scores.dtype))


class Laws(NamedTuple):
    """``nets`` are learned by gradients. ``fixed`` is read off the log: see ``preparation.py``."""

    nets: dict[str, Network]
    fixed: dict[str, Tensor]

    def start(self, state: Tensor, clock: Tensor, first: Tensor) -> Normal:
        """Of U, given nothing earlier. It serves an episode's first step, and that of a stretch of one."""
        out = forward(self.nets["start"], joined(state, clock, first[:, None]))
        size = out.shape[1] // 2
        return Normal(out[:, :size], softplus(out[:, size:] + 0.6) + LEAST_DRIFT)

    @property
    def has_kinds(self) -> bool:
        """Whether U is one of a few kinds, as indicators. If not, it is a few numbers."""
        return "kinds" in self.fixed

    def first_kind_logits(self, state: Tensor, clock: Tensor, first: Tensor) -> Tensor:
        return 2 * forward(self.nets["start"], joined(state, clock, first[:, None])) + self.fixed["kinds"]

    def next_kind_logits(self, state: Tensor, u: Tensor, action: Tensor, move: Tensor) -> Tensor:
        staying = 2 * self.nets["retention"]["bias"] + self.fixed["retention"]
        return 2 * forward(self.nets["drift"], joined(state, u, move), action) + staying * u

    def first_u(self, state: Tensor, clock: Tensor, noise: Tensor) -> Tensor:
        first = 0 * clock[:, 0] + 1
        if self.has_kinds:
            return drawn_kind(self.first_kind_logits(state, clock, first), noise)
        law = self.start(state, clock, first)
        return law.mean + law.spread * noise

    def next_u(self, state: Tensor, u: Tensor, action: Tensor, move: Tensor, noise: Tensor) -> Tensor:
        if self.has_kinds:
            return drawn_kind(self.next_kind_logits(state, u, action, move), noise)
        drift = self.drift(state, u, action, move)
        return (self.retention * u + drift.mean + drift.spread * noise).clip(-8, 8)

    def proxy(self, role: str, state: Tensor, u: Tensor) -> Mixed:
        out = forward(self.nets[role], joined(state, u)) + u @ self.fixed[f"{role} loadings"]
        return Mixed.of(out, self.fixed[f"{role} groups"], self.fixed[f"{role} floors"])

    def allowed_logits(self, state: Tensor, clock: Tensor) -> Tensor:
        return 4 * forward(self.nets["allowed"], joined(state, clock))

    def advice_chances(self, state: Tensor, u: Tensor, z: Tensor, clock: Tensor, allowed: Tensor) -> Tensor:
        """The expert intends an allowed action, and now and then slips to any."""
        xp = state.__array_namespace__()
        logits = 2 * forward(self.nets["advice"], joined(state, u, z, clock))
        allowed = allowed + 1e-6 if allowed.shape[1] else xp.ones_like(logits)
        odds = xp.exp(logits.clip(-20, 20)) * allowed
        slips = sigmoid(2 * self.nets["slips"]["bias"] - 3)
        return (1 - slips) * odds / odds.sum(axis=1)[:, None] + slips * allowed / allowed.sum(axis=1)[:, None]

    def ending_logit(self, state: Tensor, u: Tensor, action: Tensor) -> Tensor:
        return 2 * forward(self.nets["ending"], joined(state, u), action)[:, 0] + self.fixed["ending logit"]

    def move(self, state: Tensor, u: Tensor, action: Tensor) -> Mixed:
        """Of the next state, before ``coupling`` ties its numbers together."""
        return Mixed.of(forward(self.nets["move"], joined(state, u), action), self.fixed["state groups"])

    def uncoupled(self, move: Tensor, action: Tensor) -> Tensor:
        """Each number less a line in the earlier ones, whose slopes depend on the action."""
        return _times(self.fixed["uncoupling"], move, action)

    def coupled(self, move: Tensor, action: Tensor) -> Tensor:
        return _times(self.fixed["coupling"], move, action)

    def following(self, state: Tensor, action: Tensor, move: Tensor) -> Tensor:
        """The next state, within the logged range."""
        count = len(self.fixed["step"])
        numbers = joined(state, action) @ self.fixed["trend"] + self.fixed["step"] * move[:, :count]
        return joined(numbers.clip(self.fixed["low"], self.fixed["high"]), move[:, count:])

    @property
    def retention(self) -> Tensor:
        """The share of U that a step leaves, apart from the drift."""
        return self.nets["retention"]["bias"] / 4 + self.fixed["retention"]

    def drift(self, state: Tensor, u: Tensor, action: Tensor, move: Tensor) -> Normal:
        """Of the next U, less what is retained."""
        out = forward(self.nets["drift"], joined(state, u, move), action)
        size = u.shape[1]
        scale = self.fixed["drift"]
        return Normal(scale * out[:, :size], scale * softplus(out[:, size:] + 0.6) + LEAST_DRIFT)

    def running_reward(self, state: Tensor, u: Tensor, action: Tensor, move: Tensor, clock: Tensor) -> Tensor:
        """(rows, 2), for ``reward``. At a last row the move is its mean."""
        return forward(self.nets["reward"], joined(state, u, move, clock), action)

    def last_reward(self, state: Tensor, u: Tensor, action: Tensor, ended: Tensor) -> Tensor:
        """The same for what a last row earns beyond the others."""
        return forward(self.nets["last reward"], joined(state, u, ended[:, None]), action)

    @property
    def has_tail(self) -> bool:
        return len(self.fixed["reward limits"]) > 0

    def core(self, reward: Tensor, last: Tensor) -> Tensor:
        """The part of a reward that lies within the limits of ``floors.py``."""
        if not self.has_tail:
            return reward
        limits = last.__array_namespace__().where(last[:, None] > 0, *self.fixed["reward limits"][::-1])
        return reward.clip(limits[:, 0], limits[:, 1])

    def tail(self, state: Tensor, u: Tensor, action: Tensor, last: Tensor) -> Normal:
        """Of the rest."""
        out = forward(self.nets["tail"], joined(state, u, last[:, None]), action)
        return Normal(self.fixed["tail"] * out[:, 0], self.fixed["tail"] + 0 * last)

    def reward(self, running: Tensor, extra: Tensor, last: Tensor) -> Normal:
        """The mean and the spread. For a reward of two values, the mean lies between them."""
        xp = running.__array_namespace__()
        fixed = self.fixed
        usual = fixed["running reward"]
        final = fixed["last reward"]
        centre = usual[0] + last * (final[0] - usual[0])
        mean = centre + usual[1] * running[:, 0] + last * final[1] * extra[:, 0]
        raw = xp.where(last > 0, extra[:, 1], running[:, 1])
        spread = xp.where(last > 0, final[1], usual[1]) * (softplus(2 * raw + 0.6) + LEAST_SPREAD) + 1e-3
        spread = _at_least(spread, xp.where(last > 0, fixed["reward floors"][1], fixed["reward floors"][0]))
        if not len(values := fixed["reward values"]):
            return Normal(mean, spread)
        return Normal(values[0] + (values[1] - values[0]) * (1e-5 + (1 - 2e-5) * sigmoid(mean)), spread)


def drawn_kind(logits: Tensor, noise: Tensor) -> Tensor:
    """As indicators. The first column of the ``noise`` is uniform from -1 to 1, so that its opposite is too."""
    odds = logits.__array_namespace__().exp(logits - logits.max(axis=1)[:, None])
    totals = odds.cumsum(axis=1)
    is_reached = (totals >= (noise[:, :1] + 1) / 2 * totals[:, -1:]).astype(logits.dtype)
    return is_reached - joined(0 * is_reached[:, :1], is_reached[:, :-1])


def _at_least(spread: Tensor, floor: Tensor) -> Tensor:
    """A smooth maximum."""
    return (spread**4 + floor**4) ** 0.25


def _times(matrices: Tensor, move: Tensor, action: Tensor) -> Tensor:
    """The numbers of each row, times its action's matrix."""
    actions, count, _ = matrices.shape
    side_by_side = matrices.transpose(1, 0, 2).reshape(count, actions * count)
    each = (move[:, :count] @ side_by_side).reshape(len(move), actions, count)
    return joined((each * action[..., None]).sum(axis=1), move[:, count:])
