"""A model behind ``gym.make``."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from confounded_envs.envs.model import Model, Situation
from confounded_envs.envs.rendering import RENDER_METADATA, Trail
from confounded_envs.support import Array, suggest
from confounded_envs.support.arguments import signature_of
from confounded_envs.support.gym_types import Env, Info, ResetResult, StepResult

#: The further fields of a situation that ``info`` shows.
EXTRAS = ("instrument", "mediator", "action_mask")
ModelMaker: TypeAlias = Callable[..., Model] | str


class UnknownArgument(TypeError, ValueError):
    """It has Python's own type and words, by which libraries such as TorchRL learn what to leave out."""


def build_model(model: ModelMaker, arguments: dict[str, object]) -> Model:
    """Make a model from its class, or from the class's ``module:name``."""
    creator: Callable[..., Any] = load_env_creator(model) if isinstance(model, str) else model
    if dataclasses.is_dataclass(creator):
        known = list(signature_of(creator).parameters)
        if unknown := [name for name in arguments if name not in known]:
            raise UnknownArgument(f"got an unexpected keyword argument {unknown[0]!r}; {suggest(unknown[0], known)}")
    return creator(**arguments)


class ModelEnv(Env):
    """One episode at a time of a :class:`Model`, whose docstring is the environment's manual."""

    metadata = RENDER_METADATA

    def __init__(self, model: ModelMaker, render_mode: str | None = None, **arguments: object) -> None:
        self.model = build_model(model, arguments)
        self.horizon = self.model.horizon
        self.assumptions = self.model.assumptions
        self.logged_roles = self.model.logged_roles
        self.observation_space = self.model.observation_space
        self._n_actions = self.model.n_actions
        self.action_space = gym.spaces.Discrete(self._n_actions)
        self.render_mode = render_mode
        hidden = self.model.hidden_names
        seen = self.model.observation_names
        self._trail = Trail(render_mode, hidden, self._n_actions, seen) if render_mode else None
        self._batches = [np.array([action]) for action in range(self._n_actions)]
        self._running = False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> ResetResult:
        super().reset(seed=seed)
        self._now: Situation = self.model.reset(self.np_random, 1)
        self._o0 = self.model.draw_o0(self.np_random, self._now)[0]
        self._extras = [name for name in self.model._shown_fields(self._now) if name in EXTRAS]
        self._t = 0
        self._running = True
        observation, info = self._show()
        if self._trail:
            self._trail.start(observation, info)
        return observation, info

    def step(self, action: int) -> StepResult:
        if not self._running:
            raise gym.error.ResetNeeded("the episode has ended or not begun: call reset() before step()")
        plain = isinstance(action, (int, np.integer)) and 0 <= action < self._n_actions
        if not plain and not self.action_space.contains(action):
            raise ValueError(f"the action must be a whole number from 0 to {self._n_actions - 1}, not {action!r}")
        self._now, rewards = self.model.step(self.np_random, self._now, self._batches[action])
        self._t += 1
        terminal = self.model.is_terminal(self._now)
        self._running = self._t < self.horizon and (terminal is None or not terminal[0])
        observation, info = self._show()
        reward = float(rewards[0])
        if self._trail:
            self._trail.add(action, reward, observation, info, ended=not self._running)
        return observation, reward, not self._running, False, info

    def render(self) -> str | Array | None:
        return self._trail.render() if self._trail else None

    def _show(self) -> ResetResult:
        observation, u, w, z, recommendation = self._now[:5]
        extras = {name: getattr(self._now, name)[0].copy() for name in self._extras}
        return observation[0].copy(), {
            "U": u[0].copy(),
            "W": w[0].copy(),
            "Z": z[0].copy(),
            "O_0": self._o0.copy(),
            "recommendation": int(recommendation[0]),
            "t": self._t,
            **extras,
        }
