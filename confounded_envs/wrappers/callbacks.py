"""A user's ``expert`` or ``hidden``: what it asks for by name, and the memory that must be reset."""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from confounded_envs.rollouts.sb3_models import is_sb3
from confounded_envs.support import warn
from confounded_envs.wrappers.copying import Blueprint, NotCopyable
from confounded_envs.wrappers.layers import layers_of

OF_A_STEP = ("task", "info", "rng", "last_action")
OF_A_RESET = ("task", "info", "rng", "seed")
NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)

#: By the ``id`` of an object with a memory, the wrapper that is using it.
_holders: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return []


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty and parameter.kind not in VARIADIC


class Callback:
    """A function of the observation. Each further argument without a default is filled by its name."""

    def __init__(self, role: str, function: Any) -> None:
        self.function = function if callable(function) else getattr(function, "act", None)
        if isinstance(function, type) and hasattr(function, "reset"):
            raise TypeError(f"{role} is the class {function.__name__}: pass an instance of it")
        if not callable(self.function):
            raise TypeError(
                f"{role} must be a function of the observation, or have act(observation), not {function!r:.80}"
            )
        further = [each for each in _parameters(self.function)[1:] if _is_required(each)]
        self.wants = [each.name for each in further]
        if unknown := [each.name for each in further if each.name not in OF_A_STEP or each.kind not in NAMED]:
            raise TypeError(
                f"{role} takes {unknown[0]!r}, which Confound cannot fill. After the observation it may ask, by name, "
                f"for {', '.join(OF_A_STEP)}"
            )

    def __call__(self, observation: Any, context: Mapping[str, Any]) -> Any:
        assert self.function is not None
        if not self.wants:
            return self.function(observation)
        return self.function(observation, **{name: context[name] for name in self.wants})


def has_reset(thing: Any) -> bool:
    """A task's own ``reset`` is another matter."""
    is_task = isinstance(thing, (type, gym.Env, gym.vector.VectorEnv))
    return not is_task and not is_sb3(thing) and callable(getattr(type(thing), "reset", None))


class Memory:
    """An object that is reset before each episode: by ``reset()``, or by ``reset(1)`` as a policy is."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner
        parameters = _parameters(owner.reset)
        self.wants = [each.name for each in parameters if each.name in OF_A_RESET and each.kind in NAMED]
        self.others = [each.name for each in parameters if _is_required(each) and each.name not in self.wants]

    @property
    def is_understood(self) -> bool:
        first = [each.name for each in _parameters(self.owner.reset)[:1]]
        return self.others in ([], first)

    def reset(self, observation: Any, context: Mapping[str, Any]) -> None:
        first = [observation if name in ("observation", "obs", "state") else 1 for name in self.others]
        self.owner.reset(*first, **{name: context[name] for name in self.wants})


def _owners(functions: list[Any]) -> list[Any]:
    return list({id(each): each for each in functions if has_reset(each)}.values())


def memories_of(functions: list[Any]) -> list[Memory]:
    memories = [Memory(owner) for owner in _owners(functions)]
    for memory in memories:
        if not memory.is_understood:
            warn(
                f"{type(memory.owner).__name__}.reset takes {', '.join(memory.others)}, so it is never called, and one "
                f"episode's memory may reach the next. It may ask for {', '.join(OF_A_RESET)}"
            )
    return [memory for memory in memories if memory.is_understood]


def claim(functions: list[Any], wrapper: Any) -> list[Any]:
    """The functions or, if another wrapper is using their memory, copies of them that read this wrapper's task."""
    other = next((_holders[id(owner)] for owner in _owners(functions) if id(owner) in _holders), None)
    if other is not None:
        ours = layers_of(wrapper.env)
        pairs = zip(reversed(layers_of(other.env)), reversed(ours), strict=False)
        stand_ins = {id(theirs): own for theirs, own in pairs} | {id(own): own for own in ours}
        try:
            functions = Blueprint(functions, stand_ins).build()
        except NotCopyable as error:
            raise ValueError(
                f"this expert has a memory that another Confound is using, and it cannot be copied ({error}): make a "
                "new expert for each environment"
            ) from error
    _holders.update({id(owner): wrapper for owner in _owners(functions)})
    return functions
