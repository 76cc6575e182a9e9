"""The kinds of expert that ``Confound`` takes. Each answers with an action, or with a chance for each action."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.rollouts.sb3_models import Sb3Model, is_sb3, normaliser_of
from confounded_envs.rollouts.spaces import count_actions, stacked
from confounded_envs.support import Array, one_hot, require
from confounded_envs.support.arguments import signature_of
from confounded_envs.support.gym_types import Env, Space
from confounded_envs.wrappers.callbacks import Callback, Context

Answer: TypeAlias = int | Array


@dataclass(frozen=True)
class Uncopied:
    """A model in an environment's spec. Gymnasium copies a spec deeply, which a model may not survive."""

    model: object

    def __deepcopy__(self, memo: dict[int, object]) -> Uncopied:
        return self


def expert_from(expert: object, task: Env) -> FunctionExpert | ModelExpert:
    if isinstance(expert, Uncopied):
        expert = expert.model
    if inspect.ismethod(expert) and expert.__name__ == "predict" and is_sb3(expert.__self__):
        expert = expert.__self__
    return ModelExpert(expert, task) if is_sb3(expert) else FunctionExpert(expert, task)


class FunctionExpert:
    def __init__(self, function: object, task: Env) -> None:
        self.callback = Callback("expert", function)
        self.wants = self.callback.wants
        self.actions = gym.spaces.Discrete(count_actions(task.action_space))

    def reset(self) -> None:
        """Its own memory, if it has one, is reset with that of ``hidden``."""

    def answer(self, observation: object, context: Context, mask: Array | None) -> Answer:
        answer = self.callback(observation, context)
        if type(answer) is int and 0 <= answer < self.actions.n:
            return answer
        return self._read(answer, context.ended)

    def _read(self, answer: Any, ended: bool) -> Answer:
        given = answer.detach().cpu().numpy() if hasattr(answer, "detach") else answer
        given = int(given) if isinstance(given, (bool, np.bool_)) else given
        if isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1]):
            raise ValueError("the expert returned a pair, as a model's predict does: pass the model itself")
        if np.size(given) == self.actions.n > 1:
            has_no_opinion = ended and not np.any(given)  # A table of chances may leave an end's row empty.
            return np.full(self.actions.n, 1 / self.actions.n) if has_no_opinion else _checked_chances(given)
        if isinstance(given, np.ndarray) and given.size == 1:
            given = given.reshape(())
        if not self.actions.contains(given):
            raise ValueError(
                f"the expert returned {answer!r:.80}, which is not in {self.actions}, nor a chance for each action"
            )
        return int(given)


def _checked_chances(given: ArrayLike) -> Array:
    chances = np.array(given, dtype=float).ravel()
    if not ((chances >= 0).all() and abs(chances.sum() - 1) < 1e-4):
        raise ValueError(
            f"the expert returned {given!r:.80}, which are not chances: each must be >= 0, and they must sum to 1. "
            "Pass scores or logits through a softmax"
        )
    return chances / chances.sum()


class ModelExpert:
    """A Stable-Baselines3 model's own chances. The model is only read, so copies of a task can share it."""

    wants: Sequence[str] = ()

    def __init__(self, model: Sb3Model, task: Env) -> None:
        if model.action_space != task.action_space:
            raise ValueError(f"the model acts in {model.action_space}, but the task's actions are {task.action_space}")
        if not _reads(model.observation_space, task.observation_space):
            raise ValueError(
                f"the model reads {model.observation_space}, but the task shows {task.observation_space}: inside "
                "Confound, wrap the task as it was in training"
            )
        self.model = model
        self.policy: Any = getattr(model, "policy", model)
        self.space = task.observation_space
        self.n_actions = count_actions(task.action_space)
        self.normaliser = normaliser_of(model)
        self.is_recurrent = hasattr(self.policy, "lstm_hidden_state_shape")
        self.takes_masks = "action_masks" in signature_of(self.policy.predict).parameters
        self.reset()

    def reset(self) -> None:
        """``memory`` is the LSTM's two states, (2, layers, 1, width)."""
        self.memory = np.zeros((2, *self.policy.lstm_hidden_state_shape), np.float32) if self.is_recurrent else None
        self.prepared: Array | None = None

    def answer(self, observation: object, context: Context, mask: Array | None) -> Answer:
        if self.prepared is None:
            prepare([self], [observation], [mask])
        chances = self.prepared
        self.prepared = None
        assert chances is not None
        return chances

    def chances(self, observations: object, masks: Array, memory: Array | None) -> tuple[Array, Array | None]:
        """For a batch of observations, with the memory after them."""
        torch = require("torch", "sb3")
        policy = self.policy
        if policy.training:
            policy.set_training_mode(False)
        if self.normaliser is not None:
            observations = self.normaliser(observations)
        inputs = policy.obs_to_tensor(observations)[0]
        with torch.no_grad():
            if not hasattr(policy, "get_distribution"):
                return self._around_greedy(policy._predict(inputs, deterministic=True).cpu().numpy().ravel()), None
            if memory is not None:
                states = tuple(torch.as_tensor(memory, device=policy.device))
                law, states = policy.get_distribution(inputs, states, torch.zeros(len(masks), device=policy.device))
                memory = torch.stack(states).cpu().numpy()
            else:
                law = policy.get_distribution(inputs, masks) if self.takes_masks else policy.get_distribution(inputs)
            return law.distribution.probs.cpu().numpy().astype(float), memory

    def _around_greedy(self, greedy: Array) -> Array:
        """A value-based model samples by exploring at the rate that its training ended on."""
        rate = getattr(self.model, "exploration_rate", 0.0)
        return rate / self.n_actions + (1 - rate) * one_hot(greedy, self.n_actions)


def prepare(experts: Sequence[ModelExpert], observations: Sequence[object], masks: Sequence[Array | None]) -> None:
    """Work out the next answers of copies of one expert, in one pass through the network."""
    first = experts[0]
    allowed = np.array([np.ones(first.n_actions) if mask is None else mask for mask in masks], dtype=bool)
    memories = [expert.memory for expert in experts if expert.memory is not None]
    memory = np.concatenate(memories, axis=2) if first.is_recurrent else None
    chances, memory = first.chances(stacked(first.space, observations), allowed, memory)
    chances /= chances.sum(axis=1, keepdims=True)
    for place, expert in enumerate(experts):
        expert.prepared = chances[place]
        expert.memory = None if memory is None else memory[:, :, place : place + 1].copy()


def _reads(trained: Space, shown: Space) -> bool:
    """Whether a model of the one space can read the other. The library turns an image's channels to the front."""
    if isinstance(trained, gym.spaces.Dict) and isinstance(shown, gym.spaces.Dict):
        return set(trained) == set(shown) and all(_reads(trained[key], shown[key]) for key in trained)
    if isinstance(trained, gym.spaces.Box) and isinstance(shown, gym.spaces.Box):
        is_turned = shown.dtype == np.uint8 and trained.shape == (*shown.shape[2:], *shown.shape[:2])
        return trained.shape == shown.shape or is_turned
    return bool(trained == shown)
