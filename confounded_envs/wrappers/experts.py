"""The kinds of expert that ``Confound`` takes. Each answers with an action, or with a chance for each action."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import is_sb3, normaliser_of
from confounded_envs.rollouts.spaces import stacked
from confounded_envs.support import Array, one_hot, require, warn
from confounded_envs.wrappers.callbacks import Callback, has_reset
from confounded_envs.wrappers.inspection import GENERATORS, Bookkeeping, Draws, digest, is_from_a_library, reachable

Answer: TypeAlias = int | Array
WATCHED_CALLS = 3  # An expert that draws or remembers does so at nearly every step.


@dataclass(frozen=True)
class Uncopied:
    """A model in an environment's spec. Gymnasium copies a spec deeply, which a model may not survive."""

    model: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> Uncopied:
        return self


def expert_from(expert: Any, task: gym.Env[Any, Any]) -> FunctionExpert | ModelExpert:
    if isinstance(expert, Uncopied):
        expert = expert.model
    if inspect.ismethod(expert) and expert.__name__ == "predict" and is_sb3(expert.__self__):
        expert = expert.__self__
    return ModelExpert(expert, task) if is_sb3(expert) else FunctionExpert(expert, task)


class Watch(Bookkeeping):
    """Warns if an expert's first calls do something that a seed will not repeat.

    An object that a function merely uses is not reset unasked, since its ``reset`` may erase what it has learned.
    """

    def __init__(self, function: Any) -> None:
        self.calls_left = WATCHED_CALLS
        parts = [] if has_reset(function) else reachable(function, stop_at=gym.Env)
        self.unreset = [part for part in parts if has_reset(part) and not is_from_a_library(type(part))]

    def __reduce__(self) -> tuple[Any, ...]:
        """The original does the watching for its copies."""
        return Watch, (None,), {"calls_left": 0}

    def call(self, callback: Callback, observation: Any, context: Mapping[str, Any]) -> Any:
        if not self.calls_left:
            return callback(observation, context)
        self.calls_left -= 1
        draws = Draws()
        before = self._states()
        answer = callback(observation, context)
        if generator := draws.used():
            self.calls_left = 0
            warn(
                f"the expert draws from {generator}, so a seed does not fix its advice. Pass the model itself, return "
                "each action's chance, or take an argument rng and draw from that"
            )
        for part, earlier, now in zip(self.unreset, before, self._states(), strict=True):
            if earlier != now:
                self.calls_left = 0
                warn(
                    f"the expert changes its {type(part).__name__}, whose reset is never called, so one episode's "
                    "memory may reach the next. Pass the object itself, callable or with a method act"
                )
        return answer

    def _states(self) -> list[bytes]:
        return [digest(part, (gym.Env, *GENERATORS)) for part in self.unreset]


class FunctionExpert:
    def __init__(self, function: Any, task: gym.Env[Any, Any]) -> None:
        self.callback = Callback("expert", function)
        self.wants = self.callback.wants
        self.actions: Any = task.action_space
        self.watch = Watch(function)

    def reset(self) -> None:
        """Its own memory, if it has one, is reset with that of ``hidden``."""

    def answer(self, observation: Any, context: Mapping[str, Any], mask: Array | None) -> Answer:
        answer = self.watch.call(self.callback, observation, context)
        if type(answer) is int and 0 <= answer < self.actions.n:
            return answer
        return self._read(answer, context["ended"])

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


def _checked_chances(given: Any) -> Array:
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

    def __init__(self, model: Any, task: gym.Env[Any, Any]) -> None:
        if model.action_space != task.action_space:
            raise ValueError(f"the model acts in {model.action_space}, but the task's actions are {task.action_space}")
        if not _reads(model.observation_space, task.observation_space):
            raise ValueError(
                f"the model reads {model.observation_space}, but the task shows {task.observation_space}: inside "
                "Confound, wrap the task as it was in training"
            )
        self.model = model
        self.policy = getattr(model, "policy", model)
        self.space = task.observation_space
        self.normaliser = normaliser_of(model)
        self.is_recurrent = hasattr(self.policy, "lstm_hidden_state_shape")
        self.takes_masks = "action_masks" in inspect.signature(self.policy.predict).parameters
        self.reset()

    def reset(self) -> None:
        """``memory`` is the LSTM's two states, (2, layers, 1, width)."""
        self.memory = np.zeros((2, *self.policy.lstm_hidden_state_shape), np.float32) if self.is_recurrent else None
        self.prepared: Array | None = None

    def answer(self, observation: Any, context: Mapping[str, Any], mask: Array | None) -> Answer:
        if self.prepared is None:
            prepare([self], [observation], [mask])
        chances = self.prepared
        self.prepared = None
        assert chances is not None
        return chances

    def chances(self, observations: Any, masks: Array, memory: Array | None) -> tuple[Array, Array | None]:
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
        count = int(self.model.action_space.n)
        rate = getattr(self.model, "exploration_rate", 0.0)
        return rate / count + (1 - rate) * one_hot(greedy, count)


def prepare(experts: Sequence[ModelExpert], observations: Sequence[Any], masks: Sequence[Array | None]) -> None:
    """Work out the next answers of copies of one expert, in one pass through the network."""
    first = experts[0]
    allowed = np.array([np.ones(first.model.action_space.n) if mask is None else mask for mask in masks], dtype=bool)
    memories: list[Any] = [expert.memory for expert in experts]
    memory = np.concatenate(memories, axis=2) if first.is_recurrent else None
    chances, memory = first.chances(stacked(first.space, observations), allowed, memory)
    chances /= chances.sum(axis=1, keepdims=True)
    for place, expert in enumerate(experts):
        expert.prepared = chances[place]
        expert.memory = None if memory is None else memory[:, :, place : place + 1].copy()


def _reads(trained: Any, shown: Any) -> bool:
    """Whether a model of the one space can read the other. The library turns an image's channels to the front."""
    if isinstance(trained, gym.spaces.Dict) and isinstance(shown, gym.spaces.Dict):
        return set(trained) == set(shown) and all(_reads(trained[key], shown[key]) for key in trained)
    if isinstance(trained, gym.spaces.Box) and isinstance(shown, gym.spaces.Box):
        is_turned = shown.dtype == np.uint8 and trained.shape == (*shown.shape[2:], *shown.shape[:2])
        return trained.shape == shown.shape or is_turned
    return bool(trained == shown)
