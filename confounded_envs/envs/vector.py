"""A model behind ``gym.make_vec``."""

from __future__ import annotations

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from confounded_envs.envs.model import Situation
from confounded_envs.envs.single import ModelMaker, build_model
from confounded_envs.support import Array, check_int
from confounded_envs.support.gym_types import Info, ResetResult

MAX_COPIES = 10_000_000


class ModelVectorEnv(VectorEnv):
    """Many episodes of a model in one batch. A copy that has ended starts again on the next step."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}
    _now: Situation
    _o0: Array
    _t: Array
    _ended: Array

    def __init__(
        self,
        model: ModelMaker,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **arguments: object,
    ) -> None:
        check_int("num_envs", num_envs, 1, MAX_COPIES)
        if render_mode is not None:
            raise ValueError('the native vector form does not render: pass vectorization_mode="sync"')
        self.model = build_model(model, arguments)
        self.horizon = self.model.horizon
        self.assumptions = self.model.assumptions
        self.logged_roles = self.model.logged_roles
        if max_episode_steps is not None:
            check_int("max_episode_steps", max_episode_steps, 1)
        self.max_episode_steps = max_episode_steps if (max_episode_steps or self.horizon) < self.horizon else None
        self.num_envs = num_envs
        self.single_observation_space = self.model.observation_space
        self.single_action_space = gym.spaces.Discrete(self.model.n_actions)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._started = False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> ResetResult:
        """Start every copy again, or those in ``options["reset_mask"]``."""
        if seed is not None:
            check_int("seed", seed, 0)
        super().reset(seed=seed)
        mask = (options or {}).get("reset_mask") if self._started else None
        self._restart(np.ones(self.num_envs, dtype=bool) if mask is None else np.array(mask, dtype=bool))
        self._started = True
        return self._show()

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = np.asarray(actions)
        count = self.model.n_actions
        well_formed = actions.shape == (self.num_envs,) and actions.dtype.kind in "iub"
        if not well_formed or actions.min() < 0 or actions.max() >= count:
            raise ValueError(f"the actions must be {self.num_envs} whole numbers from 0 to {count - 1}")
        restart = self._ended
        if restart.all():
            reward = np.zeros(self.num_envs)
        else:
            self._now, reward = self.model.step(self.np_random, self._now, actions.astype(np.int64, copy=False))
            self._t += 1
            terminal = self.model.is_terminal(self._now)
            self._ended = self._t >= self.horizon if terminal is None else terminal | (self._t >= self.horizon)
        if restart.any():
            self._restart(restart)
            reward = np.where(restart, 0.0, reward)
        observation, info = self._show()
        terminated = self._ended.copy()
        truncated = self._t >= (self.max_episode_steps or self.horizon + 1)
        self._ended = terminated | truncated
        return observation, reward, terminated, truncated, info

    def _restart(self, mask: Array) -> None:
        first = self.model.reset(self.np_random, int(mask.sum()))
        o0 = self.model.draw_o0(self.np_random, first)
        if mask.all():
            self._now = first
            self._o0 = o0
            self._t = np.zeros(self.num_envs, dtype=np.int64)
            self._ended = np.zeros(self.num_envs, dtype=bool)
            return
        self._now = type(self._now)(*(part.copy() for part in self._now))
        for old, new in zip(self._now, first, strict=True):
            old[mask] = new
        self._o0[mask] = o0
        self._t[mask] = 0
        self._ended[mask] = False

    def _show(self) -> tuple[Array, Info]:
        fields = {name: getattr(self._now, name) for name in self.model._shown_fields(self._now)}
        fields |= {"O_0": self._o0, "t": self._t}
        info = {}
        for key, value in fields.items():
            info[key] = value.copy()
            info[f"_{key}"] = np.ones(self.num_envs, dtype=bool)
        return self._now.observation.copy(), info
