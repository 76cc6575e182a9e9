"""Put fields of ``info`` into the observation, for libraries whose policies never see ``info``."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from confounded_envs.support import Array, check_choice
from confounded_envs.support.gym_types import Env, Info, ResetResult, Space, StepResult, Wrapper
from confounded_envs.wrappers.copying import twin
from confounded_envs.wrappers.layers import autoreset_mode

DEFAULT_FIELDS = ("recommendation", "Z", "t")
FLOAT32_MAX = float(np.finfo(np.float32).max)


def _dict_space(observation: Space, action: Space, fields: Sequence[str], info: Info) -> gym.spaces.Dict:
    spaces: dict[str, Space] = {"observation": observation}
    for name in [fields] if isinstance(fields, str) else fields:
        check_choice("field", name, (*DEFAULT_FIELDS, "U"))
        if name not in info:
            raise ValueError(f"the environment's info has no {name!r}")
        columns = 1 if name == "t" else np.size(info[name])
        if name == "recommendation":
            spaces[name] = action
        elif columns:
            spaces[name] = gym.spaces.Box(0 if name == "t" else -FLOAT32_MAX, FLOAT32_MAX, (columns,), np.float32)
    return gym.spaces.Dict(spaces)


def _first_info(env: Env | VectorEnv) -> Info:
    """That of one episode, from a copy or from the factory where there is one."""
    inner = env.unwrapped
    if isinstance(inner, gym.vector.SyncVectorEnv):
        return _first_info(inner.envs[0])
    if isinstance(inner, gym.vector.AsyncVectorEnv):
        with closing(inner.env_fns[0]()) as single:
            return single.reset()[1]
    info = (twin(env) or env).reset()[1]
    if isinstance(env, VectorEnv):
        return {name: value[0] for name, value in info.items() if not isinstance(value, dict)}
    return info


def merge(space: gym.spaces.Dict, observation: object, info: Info, batch: tuple[int, ...] = ()) -> dict[str, object]:
    """The observation, in the wrappers' ``Dict`` space, of one environment or of a batch."""
    merged = {"observation": observation}
    for name in space:
        if name == "recommendation":
            merged[name] = np.array(info[name]) if batch else np.int64(info[name])
        elif name != "observation":
            merged[name] = np.clip(info[name], -FLOAT32_MAX, FLOAT32_MAX).astype(np.float32).reshape(*batch, -1)
    return {name: merged[name] for name in space}


class InfoInObservation(Wrapper, gym.utils.RecordConstructorArgs):
    """Make the observation a ``Dict`` of ``"observation"`` and the chosen fields.

    Use it with Stable-Baselines3's ``"MultiInputPolicy"``. The keys travel with a trained model, so ``evaluate`` can
    run that model on the unwrapped environment. The fields' sizes are learned from a copy of the environment. Only one
    that cannot be copied is reset for that.

    Args:
        fields: any of ``"recommendation"``, ``"Z"``, ``"t"`` and ``"U"``. A policy given U is an oracle, not a
            super-policy. A proxy that the environment lacks is left out.

    >>> import gymnasium as gym
    >>> sorted(InfoInObservation(gym.make("ConfoundedBandit-v0")).observation_space)
    ['Z', 'observation', 'recommendation', 't']
    """

    def __init__(self, env: Env, fields: Sequence[str] = DEFAULT_FIELDS) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, fields=fields)
        gym.Wrapper.__init__(self, env)
        self._space = _dict_space(env.observation_space, env.action_space, fields, _first_info(env))
        self.observation_space = self._space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> ResetResult:
        observation, info = self.env.reset(seed=seed, options=options)
        return merge(self._space, observation, info), info

    def step(self, action: int) -> StepResult:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return merge(self._space, observation, info), reward, terminated, truncated, info


class VectorInfoInObservation(VectorWrapper):
    """:class:`InfoInObservation` for a Gymnasium vector environment."""

    single_observation_space: gym.spaces.Dict

    def __init__(self, env: VectorEnv, fields: Sequence[str] = DEFAULT_FIELDS) -> None:
        super().__init__(env)
        if autoreset_mode(env) == AutoresetMode.SAME_STEP:
            raise ValueError("with same-step autoreset, wrap each copy in InfoInObservation instead")
        info = _first_info(env)
        self.single_observation_space = _dict_space(env.single_observation_space, env.single_action_space, fields, info)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._fields = [name for name in self.single_observation_space.spaces if name != "observation"]
        self._latest: dict[str, Array] = {}

    def _merged(self, observation: object, info: Info) -> dict[str, object]:
        """A copy that was not reset gives no info, and keeps what it showed before."""
        for name in self._fields:
            given = np.asarray(info.get(f"_{name}", np.full(self.num_envs, name in info)))
            if given.all():
                self._latest[name] = np.array(info[name])
            elif name not in self._latest:
                raise ValueError(f"the info of some copy has no {name!r}")
            elif given.any():
                self._latest[name][given] = info[name][given]
        return merge(self.single_observation_space, observation, self._latest, (self.num_envs,))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> ResetResult:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._merged(observation, info), info

    def step(self, actions: Array) -> tuple[dict[str, object], Array, Array, Array, Info]:
        observation, reward, terminated, truncated, info = self.env.step(actions)
        return self._merged(observation, info), reward, terminated, truncated, info
