"""A trained Stable-Baselines3 model as a policy. Nothing here imports the library."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.policy import History
from confounded_envs.rollouts.spaces import from_rows, width
from confounded_envs.support import Array
from confounded_envs.wrappers.info_in_observation import merge


def is_model(policy: Any) -> bool:
    return hasattr(policy, "predict") and hasattr(policy, "observation_space") and not hasattr(policy, "act")


def as_policy(model: Any, observation_space: gym.Space[Any]) -> Callable[[History], Array]:
    """The model's deterministic policy on an environment with this observation space."""
    space = model.observation_space
    merged = isinstance(space, gym.spaces.Dict) and "observation" in space.spaces and space != observation_space
    if merged and "U" in space.spaces:
        raise ValueError("this model reads U: evaluate it on the environment wrapped as it was in training")
    inner = space["observation"] if merged else space
    if width(inner) != width(observation_space):
        raise ValueError(f"the model reads {space}, but the environment shows {observation_space}: wrap it as trained")

    def act(history: History) -> Array:
        observation = from_rows(inner if merged else observation_space, history.observation)
        if merged:
            info = {"recommendation": history.recommendation, "Z": history.z, "t": np.full(len(history), history.t)}
            observation = merge(space, observation, info, (len(history),))
        return model.predict(observation, deterministic=True)[0]

    return act
