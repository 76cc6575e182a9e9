"""Three ways to play a batch of episodes, behind one interface: a model, a Gymnasium environment, a vector one."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.envs.model import Model, Situation
from confounded_envs.envs.single import ModelEnv
from confounded_envs.envs.vector import ModelVectorEnv
from confounded_envs.rollouts.spaces import count_actions, to_rows
from confounded_envs.support import Array
from confounded_envs.support.gym_types import Info, SingleOrVector, Space
from confounded_envs.wrappers.layers import autoreset_mode, masks_by_method, stated, step_limit, without_checkers

#: ``observation``, ``U``, ``W``, ``Z`` and ``O_0`` as (n, columns), and ``recommendation`` as (n,). A task
#: with an action mask adds ``allowed``, as (n, actions).
Frame: TypeAlias = dict[str, Array]

CONTRACT = ("W", "Z", "O_0", "recommendation")
SEEDS = 2**62
STEPS_PER_BATCH = 2**18


class Stepped(NamedTuple):
    """What one step did to each episode of a batch."""

    frame: Frame
    reward: Array
    terminated: Array
    truncated: Array


class Draws(Protocol):
    """The chance behind a policy's choices, with an entry for each episode."""

    def random(self, size: int, /) -> Array: ...

    def integers(self, high: int, /, *, size: int) -> Array: ...


class ModelSource:
    """Runs the model itself, many episodes at once."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.observation_space = model.observation_space
        self.n_actions = model.n_actions
        self.logged_roles = model.logged_roles
        self.limit: int | None = model.horizon

    def start(self, seeds: np.random.Generator, wanted: int) -> tuple[Frame, Draws]:
        """The first frame of a batch, and the generator of the policy's draws in it."""
        world, choices = seeds.integers(SEEDS, size=2).tolist()
        self.rng = np.random.default_rng(world)
        self.t = 0
        self.now = self.model.reset(self.rng, min(wanted, max(STEPS_PER_BATCH // self.model.horizon, 1), 2**15))
        return {**self._frame(), "O_0": self.model.draw_o0(self.rng, self.now)}, np.random.default_rng(choices)

    def step(self, actions: Array) -> Stepped:
        self.now, reward = self.model.step(self.rng, self.now, actions)
        self.t += 1
        terminal = self.model.is_terminal(self.now)
        ended = np.full(len(actions), self.t >= self.model.horizon)
        terminated = ended if terminal is None else ended | terminal
        return Stepped(self._frame(), reward, terminated, np.zeros_like(ended))

    def out_of_time(self) -> Array:
        """Of the episodes that the last step ended, those that only the horizon did."""
        return _model_out_of_time(self.model, self.now, self.t)

    def _frame(self) -> Frame:
        observation = self.now.observation
        frame = {**self.now._asdict(), "observation": observation.reshape(len(observation), -1)}
        if "action_mask" in self.model._shown_fields(self.now):
            frame["allowed"] = _allowed(frame["action_mask"], len(observation), self.n_actions)
        return frame


def _allowed(mask: ArrayLike, n: int, n_actions: int) -> Array:
    allowed = np.array(mask, dtype=bool).reshape(n, -1)
    if allowed.shape[1] != n_actions:
        raise ValueError(f"the action mask has {allowed.shape[1]} entries, for {n_actions} actions")
    return allowed | ~allowed.any(axis=1, keepdims=True)  # An ended episode may allow nothing.


def _model_out_of_time(model: Model, now: Situation, t: int | Array) -> Array:
    terminal = model.is_terminal(now)
    return np.asarray((t >= model.horizon) & (model.horizon > 1) & (True if terminal is None else ~terminal))


class GymSource:
    """Steps the user's own object, through every wrapper."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.vector = isinstance(env, gym.vector.VectorEnv)
        self.n = env.num_envs if self.vector else 1
        self.observation_space = env.single_observation_space if self.vector else env.observation_space
        self.n_actions = count_actions(env.single_action_space if self.vector else env.action_space)
        self.logged_roles: tuple[str, ...] = next(iter(stated(env, "logged_roles")), ())
        self.limit = step_limit(env)
        self.masks_by_method = masks_by_method(env)
        if self.vector and autoreset_mode(env) != gym.vector.AutoresetMode.NEXT_STEP:
            raise ValueError("a vector environment must use next-step autoreset, Gymnasium's default")
        if self.vector and len({id(each.unwrapped) for each in getattr(env.unwrapped, "envs", ())}) not in (0, self.n):
            raise ValueError(
                "the copies in this vector environment wrap one and the same task: make a new one for each"
            )

    def start(self, seeds: np.random.Generator, wanted: int) -> tuple[Frame, Draws]:
        self.world, choices = seeds.integers(SEEDS, size=2).tolist()
        self.ended = np.zeros(self.n, dtype=bool)
        self.t = 0
        return self._frame(*self.env.reset(seed=self.world)), np.random.default_rng(choices)

    def step(self, actions: Array) -> Stepped:
        observation, reward, terminated, truncated, info = self.env.step(actions if self.vector else int(actions[0]))
        terminated, truncated = (np.array(flag, dtype=bool, ndmin=1) for flag in (terminated, truncated))
        frame = self._frame(observation, info)
        self.ended |= terminated | truncated
        self.t += 1
        return Stepped(frame, np.array(reward, dtype=float, ndmin=1), terminated, truncated)

    def out_of_time(self) -> Array:
        """Of the episodes that the last step ended, those that only the horizon did."""
        return out_of_time(self.env, self.n, self.t, self.limit)

    def _frame(self, observation: object, info: Info) -> Frame:
        # A vector environment fills in zeros for a copy that gave no value, and says so in a mask.
        lacking = [key for key in CONTRACT if not (np.asarray(info.get(f"_{key}", True)) | self.ended).all()]
        info = {key: value for key, value in info.items() if key not in lacking}
        if self.masks_by_method and self.vector:
            info["action_mask"] = self.env.unwrapped.call("action_masks")
        elif self.masks_by_method:
            info["action_mask"] = self.env.get_wrapper_attr("action_masks")()
        return self._read(observation, info, self.n)

    def _read(self, observation: object, info: Info, n: int) -> Frame:
        """From the observations and infos of n episodes."""
        for key in CONTRACT:
            if key not in info:
                raise ValueError(
                    f"the environment's info has no {key!r}. It must hold W, Z, O_0 and recommendation on reset and on "
                    "every step, with length 0 for a missing proxy; Confound adds them to an ordinary task"
                )
        frame: Frame = {
            key: np.array(info.get(key, ()), dtype=float).reshape(n, -1)
            for key in ("U", "W", "Z", "O_0", *self.logged_roles)
        }
        advice = np.array(info["recommendation"]).reshape(n)
        if advice.dtype.kind not in "iub" or advice.min() < 0 or advice.max() >= self.n_actions:
            raise ValueError(f"info['recommendation'] must be an action, not {info['recommendation']!r}")
        frame["recommendation"] = advice.astype(np.int64)
        frame["observation"] = to_rows(self.observation_space, observation, n)
        if (mask := info.get("action_mask")) is not None:
            frame["allowed"] = _allowed(mask, n, self.n_actions)
        return frame


def out_of_time(env: SingleOrVector, n: int, t: int, limit: int | None) -> Array:
    """For the n episodes of an environment that has taken t steps."""
    if isinstance(task := env.unwrapped, (ModelEnv, ModelVectorEnv)):
        return _model_out_of_time(task.model, task._now, task._t)
    marks = stated(env, "timed_out")
    return np.array(marks if len(marks) == n else t == limit and t > 1)


def observation_space_of(env: SingleOrVector) -> Space:
    return open_source(env).observation_space


def open_source(env: SingleOrVector) -> ModelSource | GymSource:
    """The fast source when no wrapper could change anything, else the faithful one."""
    if not isinstance(env, (gym.Env, gym.vector.VectorEnv)):
        raise TypeError(f"expected a Gymnasium environment, such as gym.make(id) returns, not {env!r}")
    inner = without_checkers(env)
    if type(inner) is ModelEnv or (type(inner) is ModelVectorEnv and inner.max_episode_steps is None):
        return ModelSource(inner.model)
    return GymSource(env)
