"""A trained Stable-Baselines3 model as a policy. Nothing here imports the library."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.policy import Actor, History
from confounded_envs.rollouts.sb3_models import Sb3Model, normaliser_of
from confounded_envs.rollouts.spaces import from_rows, width
from confounded_envs.support import Array
from confounded_envs.support.arguments import signature_of
from confounded_envs.support.gym_types import Space
from confounded_envs.wrappers.info_in_observation import merge

if TYPE_CHECKING:
    from typing_extensions import TypeIs

#: Whatever ``evaluate`` and ``collect`` take as a policy.
Playable: TypeAlias = Actor | Sb3Model
#: A recurrent model's memory, or ``None``.
RecurrentState: TypeAlias = tuple[Array, ...] | None


def is_model(policy: object) -> TypeIs[Sb3Model]:
    return hasattr(policy, "predict") and hasattr(policy, "observation_space") and not hasattr(policy, "act")


def as_policy(policy: Playable, observation_space: Space) -> Actor:
    """The policy itself or, for a model, its deterministic policy on an environment with this observation space."""
    return ModelPolicy(policy, observation_space) if is_model(policy) else policy


class ModelPolicy:
    """Carries a recurrent model's state from step to step in a rollout. Anywhere else it replays the history."""

    def __init__(self, model: Sb3Model, shown: Space) -> None:
        self.model = model
        self.normaliser = normaliser_of(model)
        space = inner = model.observation_space
        #: The model's space, if it was trained through ``InfoInObservation`` and the environment is not so wrapped.
        self.merged_space = None
        if isinstance(space, gym.spaces.Dict) and "observation" in space.spaces and width(space) != width(shown):
            if "U" in space.spaces:
                raise ValueError("this model reads U: evaluate it on the environment wrapped as it was in training")
            self.merged_space = space
            inner = space["observation"]
        if width(inner) != width(shown):
            raise ValueError(f"the model reads {space}, but the environment shows {shown}: wrap it as trained")
        flat = isinstance(shown, gym.spaces.Box) and len(shown.shape) == 1
        if flat and (isinstance(inner, gym.spaces.Dict) or len(inner.shape or ()) > 1):
            raise ValueError(
                f"the model reads {inner}, and rows of numbers do not show how that is laid out: pass the "
                "environment as it was trained on"
            )
        # The model itself turns an image's channels to the front, so it must get the environment's layout.
        self.layout = inner if flat else shown
        self.recurrent: bool | None = None
        self.state: RecurrentState = None
        self.accepted = set(signature_of(model.predict).parameters)
        self.last: History | None = None

    def act(self, history: History) -> Array:
        if not history.t or self.recurrent is False:
            actions, state = self._predict(history, history.t, None)
        elif self.state is not None and (rows := self._places(history)) is not None:
            actions, state = self._predict(history, history.t, tuple(part[:, rows] for part in self.state))
        else:
            state = None
            for t in range(history.t + 1):
                actions, state = self._predict(history, t, state)
        self.recurrent = state is not None
        self.state = state
        self.last = history
        return actions

    def _places(self, history: History) -> Array | None:
        """Where these episodes were in the last call, if that was their step before."""
        last = self.last
        if last is None or last.episodes is None or history.episodes is None or last.t + 1 != history.t:
            return None
        return np.searchsorted(last.episodes, history.episodes)

    def _predict(self, history: History, t: int, state: RecurrentState) -> tuple[Array, RecurrentState]:
        observation = from_rows(self.layout, history.observations[:, t])
        count = len(history)
        if self.merged_space is not None:
            info = {"recommendation": history.recommendations[:, t], "Z": history.zs[:, t], "t": np.full(count, t)}
            observation = merge(self.merged_space, observation, info, (count,))
        if self.normaliser is not None:
            observation = self.normaliser(observation)
        options = {"state": state, "episode_start": np.full(count, t == 0)}
        if history.allowed is not None and t == history.t:
            options["action_masks"] = history.allowed
        accepted = {name: value for name, value in options.items() if name in self.accepted}
        return self.model.predict(observation, deterministic=True, **accepted)
