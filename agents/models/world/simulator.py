"""A learned world as an environment."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from agents.models.world.networks import single
from agents.models.world.stepping import Luck, proxy_noise, show
from agents.models.world.world import World
from confounded_envs import Model, Situation
from confounded_envs.data.schema import Schema
from confounded_envs.envs.model import real_box
from confounded_envs.support import Array


class Simulated(NamedTuple):
    """A :class:`~confounded_envs.Situation`, with the state as the laws read it."""

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array
    action_mask: Array
    state: Array
    t: Array
    ended: Array


@dataclass(frozen=True, eq=False)
class LearnedModel(Model):
    """A simulator that :class:`agents.WorldModelAgent` learned from a log.

    Its observation, Z and W have the log's columns. Its U is in coordinates of its own. It is only as right as its fit,
    and least so where the log is thin.
    """

    horizon: int = 1
    world: World = field(kw_only=True)
    schema: Schema | None = None
    _unshown = ("state", "ended")

    @property
    def n_actions(self) -> int:
        return self.world.prepared.n_actions

    @property
    def _schema(self) -> Schema | None:
        """The log's own, less the roles that are not simulated."""
        return self.schema and replace(self.schema, o0=self.schema.z, instrument=(), mediator=(), guards=())

    def _shown_fields(self, now: Situation) -> list[str]:
        has_mask = self.world.params.allowed.bias.size > 0
        return [name for name in super()._shown_fields(now) if has_mask or name != "action_mask"]

    @property
    def hidden_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"U {place + 1}" for place in range(self.world.prepared.hidden_size))

    @property
    def observation_space(self) -> gym.Space[Any]:
        return real_box(self.world.prepared.state.encoding.width, 1e30)

    def reset(self, rng: np.random.Generator, n: int) -> Any:
        state, u = self.world.first_states(rng, n)
        return self._situation(rng, state, u, np.zeros(n, dtype=np.int64), np.zeros(n, dtype=bool))

    def step(self, rng: np.random.Generator, now: Any, action: Array) -> tuple[Any, Array]:
        prepared = self.world.prepared
        luck = Luck.draw(rng, self.world.laws, (len(action),))
        found = self.world.transition(now.state, single(now.U), action, now.t, luck)
        is_last = luck.ending >= found.goes_on
        mean, spread = (np.where(is_last, *each) for each in zip(found.last_reward, found.running_reward, strict=True))
        following = self._situation(rng, found.state, found.u, now.t + 1, is_last & (now.t + 1 < prepared.horizon))
        return following, prepared.drawn_rewards(mean, spread, rng)

    def is_terminal(self, now: Any) -> Array | None:
        return now.ended

    def _situation(self, rng: np.random.Generator, state: Array, u: Array, t: Array, ended: Array) -> Simulated:
        prepared = self.world.prepared
        laws = self.world.laws
        count = len(u)
        shown = show(laws, state, u, prepared.clock(t, count), Luck.draw(rng, laws, (count,)))
        w = laws.w(state, u).draw(proxy_noise(rng, laws.constants.w, (count,)))
        observation = prepared.state.written(state, self.world.examples(rng, count))
        proxies = prepared.w.written(w), prepared.z.written(shown.z)
        return Simulated(
            observation, u.astype(float), *proxies, shown.advice, shown.allowed.astype(np.int8), state, t, ended
        )
