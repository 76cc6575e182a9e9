"""A learned world as an environment."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from agents.models.world.networks import single
from agents.models.world.stepping import Luck, Position, Unseen, show
from agents.models.world.world import World
from confounded_envs import Model, Situation
from confounded_envs.data.schema import Schema
from confounded_envs.envs.model import real_box
from confounded_envs.envs.single import ModelEnv
from confounded_envs.envs.vector import ModelVectorEnv
from confounded_envs.rollouts.spaces import from_rows, space_from_json
from confounded_envs.support import Array
from confounded_envs.support.gym_types import SingleOrVector, Space


class Simulated(NamedTuple):
    """A :class:`~confounded_envs.Situation`, with all else that the laws carry from step to step."""

    observation: Array
    U: Array
    W: Array
    Z: Array
    recommendation: Array
    action_mask: Array
    state: Array
    sums: Array
    registers: Array
    own: Array
    leaning: Array
    t: Array
    ended: Array


@dataclass(frozen=True, eq=False)
class LearnedModel(Model):
    """A simulator that :class:`agents.WorldModelAgent` learned from a log.

    Its observation, Z and W have the log's columns. Its U is in coordinates of its own. It is only as right as its fit,
    and least so where the log is thin. No log shows what a forbidden action does, so the advice is taken in its place.
    """

    horizon: int = 1
    world: World = field(kw_only=True)
    schema: Schema | None = None
    _unshown = ("state", "sums", "registers", "own", "leaning", "ended")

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

    @cached_property
    def observation_space(self) -> Space:
        """The task's own or, if that has parts, a box for the row that holds them."""
        space = _task_space(self.world)
        if space is None or space.shape is None:
            return real_box(self.world.prepared.state.encoding.width, 1e30)
        return space

    def reset(self, rng: np.random.Generator, n: int) -> Any:
        return self._situation(
            rng, self.world.first_positions(rng, n), np.zeros(n, dtype=np.int64), np.zeros(n, dtype=bool)
        )

    def step(self, rng: np.random.Generator, now: Any, action: Array) -> tuple[Any, Array]:
        prepared = self.world.prepared
        luck = Luck.draw(rng, self.world.laws, (len(action),))
        action = np.where(now.action_mask[np.arange(len(action)), action], action, now.recommendation)
        position = Position(now.state, single(now.U), now.sums, now.registers)
        found = self.world.transition(position, Unseen(now.own, now.leaning), action, now.t, luck)
        is_last = luck.ending >= found.goes_on
        mean, spread = (np.where(is_last, *each) for each in zip(found.last_reward, found.running_reward, strict=True))
        following = self._situation(rng, found.position, now.t + 1, is_last & (now.t + 1 < prepared.horizon))
        return following, prepared.drawn_rewards(mean, spread, rng)

    def is_terminal(self, now: Any) -> Array | None:
        return now.ended

    def _situation(self, rng: np.random.Generator, now: Position, t: Array, ended: Array) -> Simulated:
        prepared = self.world.prepared
        laws = self.world.laws
        count = len(t)
        shown = show(laws, now, prepared.clock(t, count), Luck.draw(rng, laws, (count,)))
        rows = prepared.state.written(now.state, self.world.examples(rng, count))
        observation = from_rows(self.observation_space, rows)
        proxies = prepared.w.written(shown.w), prepared.z.written(shown.z)
        seen = observation, now.u.astype(float), *proxies, shown.advice, shown.allowed.astype(np.int8)
        return Simulated(*seen, now.state, now.sums, now.registers, *shown.unseen, t, ended)


def _task_space(world: World) -> Space | None:
    return None if world.space is None else space_from_json(world.space)


def environment_of(
    world: World, schema: Schema | None, render_mode: str | None = None, num_envs: int | None = None
) -> SingleOrVector:
    space = _task_space(world)
    model = partial(LearnedModel, world.steps, schema, world=world)
    if num_envs is None:
        env = ModelEnv(model, render_mode)
        if space is None or space.shape is not None:
            return env
        return gym.wrappers.TransformObservation(env, partial(_in_parts, space), space)
    envs = ModelVectorEnv(model, num_envs, render_mode)
    if space is None or space.shape is not None:
        return envs
    return _PartedObservations(envs, space)


def _in_parts(space: Space, row: Array) -> object:
    return next(iterate(batch_space(space, 1), from_rows(space, row[None])))


class _PartedObservations(gym.vector.VectorObservationWrapper):
    def __init__(self, envs: ModelVectorEnv, space: Space) -> None:
        super().__init__(envs)
        self.single_observation_space = space
        self.observation_space = batch_space(space, envs.num_envs)

    def observations(self, observations: Array) -> object:
        return from_rows(self.single_observation_space, observations)
