"""Put fields of ``info`` into the observation, for libraries whose policies never see ``info``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from confounded_envs.support import check_choice
from confounded_envs.wrappers.copying import twin

DEFAULT_FIELDS = ("recommendation", "Z", "t")
FLOAT32_MAX = float(np.finfo(np.float32).max)


def _dict_space(
    observation: gym.Space[Any], action: gym.Space[Any], fields: Sequence[str], info: dict[str, Any]
) -> gym.spaces.Dict:
    spaces: dict[str, gym.Space[Any]] = {"observation": observation}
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


def merge(space: Any, observation: Any, info: dict[str, Any], batch: tuple[int, ...] = ()) -> dict[str, Any]:
    """The observation, in the wrappers' ``Dict`` space, of one environment or of a batch."""
    merged = {"observation": observation}
    for name in space:
        if name == "recommendation":
            merged[name] = np.array(info[name]) if batch else np.int64(info[name])
        elif name != "observation":
            merged[name] = np.clip(info[name], -FLOAT32_MAX, FLOAT32_MAX).astype(np.float32).reshape(*batch, -1)
    return {name: merged[name] for name in space}


class InfoInObservation(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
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

    def __init__(self, env: gym.Env[Any, Any], fields: Sequence[str] = DEFAULT_FIELDS) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, fields=fields)
        gym.Wrapper.__init__(self, env)
        self.observation_space = _dict_space(
            env.observation_space, env.action_space, fields, (twin(env) or env).reset()[1]
        )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return merge(self.observation_space, observation, info), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return merge(self.observation_space, observation, info), reward, terminated, truncated, info


class VectorInfoInObservation(VectorWrapper):
    """:class:`InfoInObservation` for a Gymnasium vector environment."""

    def __init__(self, env: VectorEnv[Any, Any, Any], fields: Sequence[str] = DEFAULT_FIELDS) -> None:
        super().__init__(env)
        if env.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP:
            raise ValueError("with same-step autoreset, wrap each copy in InfoInObservation instead")
        info = {name: value[0] for name, value in (twin(env) or env).reset()[1].items() if not isinstance(value, dict)}
        self.single_observation_space = _dict_space(env.single_observation_space, env.single_action_space, fields, info)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._fields = [name for name in self.single_observation_space.spaces if name != "observation"]
        self._latest: dict[str, Any] = {}

    def _merged(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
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

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._merged(observation, info), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(actions)
        return self._merged(observation, info), reward, terminated, truncated, info
