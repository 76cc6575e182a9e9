"""Turn any Gymnasium task with discrete actions into a confounded one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.spaces import count_actions
from confounded_envs.support import Array, check_int, check_range


class Confound(gym.Wrapper[Any, Any, Any, Any]):
    """Hide part of an environment's observation from everyone but an expert.

    The result keeps the info contract, so ``collect`` and ``evaluate`` work on it. W and Z are independent noisy
    copies of the hidden part U, and O_0 is the first Z.

    Args:
        env: any environment with a ``Discrete`` action space.
        hidden: which coordinates of the observation to hide, after ``gymnasium.spaces.flatten`` (a ``MultiDiscrete``
            keeps its coordinates). Or a function from the full observation to ``(visible, U)``.
        expert: a function from the full observation to the action that the expert recommends.
        proxy_noise: the standard deviation of the normal noise in W and Z: one number, or one for each column of U.
        skill: the chance that the recommendation is the expert's, else it is uniform. Below 1, the log has overlap.
        horizon: end episodes, as terminated, after this many steps. By default the environment's time limit.
        observation_space: the space of ``visible``. Needed when ``hidden`` is a function.

    >>> import gymnasium as gym
    >>> env = Confound(gym.make("CartPole-v1"), hidden=[3], expert=lambda s: int(s[2] + s[3] > 0))
    >>> observation, info = env.reset(seed=0)
    >>> observation.shape, info["W"].shape
    ((3,), (1,))
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        hidden: Sequence[int] | Callable[[Any], tuple[Any, Any]],
        expert: Callable[[Any], Any],
        *,
        proxy_noise: float | Sequence[float] = 0.5,
        skill: float = 0.9,
        horizon: int | None = None,
        observation_space: gym.Space[Any] | None = None,
    ) -> None:
        super().__init__(env)
        self._n_actions = count_actions(env.action_space)
        check_range("skill", skill, 0, 1)
        self._noise = np.array(proxy_noise, dtype=float, ndmin=1)
        for sd in self._noise:
            check_range("proxy_noise", float(sd), 0, 1e12)
        self.horizon = horizon if horizon is not None else getattr(env.spec, "max_episode_steps", None)
        if self.horizon is not None:
            check_int("horizon", self.horizon, 1)
        self._expert, self._skill = expert, skill
        if callable(hidden):
            if observation_space is None:
                raise ValueError("when hidden is a function, pass observation_space: the space of what stays visible")
            self._split, self.observation_space = hidden, observation_space
        else:
            self._split, self.observation_space = self._split_coordinates, self._visible_space(list(hidden))

    def _visible_space(self, hidden: list[int]) -> gym.Space[Any]:
        space: Any = self.env.observation_space
        discrete = isinstance(space, gym.spaces.MultiDiscrete)
        flat: Any = space if discrete else gym.spaces.flatten_space(space)
        size = int(np.prod(flat.shape))
        for index in hidden:
            check_int("a hidden coordinate", index, -size, size - 1)
        self._hidden = np.unique(np.array(hidden, dtype=np.int64) % size)
        self._visible = np.setdiff1d(np.arange(size), self._hidden)
        if not len(self._hidden) or not len(self._visible):
            raise ValueError(f"hidden must name some of the observation's {size} coordinates, but not all")
        if discrete:
            return gym.spaces.MultiDiscrete(flat.nvec.ravel()[self._visible], start=flat.start.ravel()[self._visible])
        return gym.spaces.Box(flat.low[self._visible], flat.high[self._visible], dtype=flat.dtype)

    def _split_coordinates(self, observation: Any) -> tuple[Array, Array]:
        space = self.env.observation_space
        keep = isinstance(space, gym.spaces.MultiDiscrete)
        flat = np.ravel(observation if keep else gym.spaces.flatten(space, observation))  # type: ignore[arg-type]
        return flat[self._visible], flat[self._hidden]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._t = 0
        return self._show(*self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._t += 1
        if self._t == self.horizon:
            terminated, truncated = True, False
        visible, info = self._show(observation, info)
        return visible, reward, terminated, truncated, info

    def _show(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        visible, hidden = self._split(observation)
        u = np.array(hidden, dtype=float).ravel()
        if len(self._noise) not in (1, len(u)):
            raise ValueError(f"proxy_noise has {len(self._noise)} values, but U has {len(u)} columns")
        w, z = u + self._noise * self.np_random.standard_normal((2, len(u)))
        advice = self._expert(observation)
        if not self.action_space.contains(advice):
            raise ValueError(f"the expert returned {advice!r}, which is not in {self.action_space}")
        attentive, guess = self.np_random.random() < self._skill, self.np_random.integers(self._n_actions)
        if self._t == 0:
            self._o0 = z.copy()
        extra = {"U": u, "W": w.copy(), "Z": z.copy(), "O_0": self._o0.copy()}
        return visible, {**info, **extra, "recommendation": int(advice if attentive else guess), "t": self._t}
