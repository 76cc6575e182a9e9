"""A user's ``expert`` or ``hidden``: what it asks for by name, and the memory that must be reset."""

from __future__ import annotations

import copy
import inspect
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import FunctionType, MethodType
from typing import Any, Protocol, TypeGuard

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import is_sb3
from confounded_envs.support.arguments import parameters_of
from confounded_envs.support.gym_types import Env, Info, Wrapper
from confounded_envs.wrappers.layers import layers_of
from confounded_envs.wrappers.snapshot import library_of, outer_variables

OF_A_STEP = ("task", "info", "rng", "last_action")
OF_A_RESET = ("task", "info", "rng", "seed")
NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
IN_USE = "this expert has a memory that another Confound is using"

#: By the ``id`` of an object with a memory, the wrapper that is using it.
_holders: weakref.WeakValueDictionary[int, Wrapper] = weakref.WeakValueDictionary()


@dataclass
class Context:
    """What a user's function may ask for by name, and whether the episode has ``ended``."""

    task: Env
    info: Info = field(default_factory=dict)
    last_action: int | None = None
    rng: np.random.Generator | None = None
    seed: int | None = None
    ended: bool = False

    def arguments(self, names: list[str]) -> dict[str, object]:
        return {name: getattr(self, name) for name in names}


class Resettable(Protocol):
    reset: Callable[..., object]


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty and parameter.kind not in VARIADIC


class Callback:
    """A function of the observation. Each further argument without a default is filled by its name."""

    def __init__(self, role: str, given: object) -> None:
        function = given if callable(given) else getattr(given, "act", None)
        if isinstance(given, type) and hasattr(given, "reset"):
            raise TypeError(f"{role} is the class {given.__name__}: pass an instance of it")
        if not callable(function):
            raise TypeError(
                f"{role} must be a function of the observation, or have act(observation), not {given!r:.80}"
            )
        self.function = function
        further = [each for each in parameters_of(function)[1:] if _is_required(each)]
        self.wants = [each.name for each in further]
        if unknown := [each.name for each in further if each.name not in OF_A_STEP or each.kind not in NAMED]:
            raise TypeError(
                f"{role} takes {unknown[0]!r}, which Confound cannot fill. After the observation it may ask, by name, "
                f"for {', '.join(OF_A_STEP)}"
            )

    def __call__(self, observation: object, context: Context) -> Any:
        if not self.wants:
            return self.function(observation)
        return self.function(observation, **context.arguments(self.wants))


def has_reset(thing: object) -> TypeGuard[Resettable]:
    """A task's own ``reset`` is another matter."""
    is_task = isinstance(thing, (type, gym.Env, gym.vector.VectorEnv))
    return not is_task and not is_sb3(thing) and callable(getattr(type(thing), "reset", None))


class Memory:
    """An object that is reset before each episode: by ``reset()``, or by ``reset(1)`` as a policy is."""

    def __init__(self, owner: Resettable) -> None:
        self.owner = owner
        parameters = parameters_of(owner.reset)
        self.wants = [each.name for each in parameters if each.name in OF_A_RESET and each.kind in NAMED]
        self.others = [each.name for each in parameters if _is_required(each) and each.name not in self.wants]
        self.is_understood = self.others in ([], [each.name for each in parameters[:1]])

    def reset(self, observation: object, context: Context) -> None:
        first = [observation if name in ("observation", "obs", "state") else 1 for name in self.others]
        self.owner.reset(*first, **context.arguments(self.wants))


def _owners(functions: list[object]) -> list[Resettable]:
    return list({id(each): each for each in functions if has_reset(each)}.values())


def memories_of(functions: list[object]) -> list[Memory]:
    return [memory for memory in map(Memory, _owners(functions)) if memory.is_understood]


def unreset_objects(functions: list[object], memories: list[Memory]) -> list[Resettable]:
    """The user's objects among or behind the functions whose ``reset`` nobody calls."""
    reset = {id(memory.owner) for memory in memories}
    owners = _owners([each for function in functions for each in _behind(function, set())])
    return [owner for owner in owners if id(owner) not in reset and not library_of(type(owner))]


def _behind(function: object, seen: set[int]) -> list[object]:
    """It and what it uses. A function that calls a ``reset`` is taken to look after its own objects."""
    if id(function) in seen:
        return []
    seen.add(id(function))
    parts: list[object] = []
    if isinstance(function, partial):
        parts = [function.func, *function.args, *function.keywords.values()]
    elif isinstance(function, (FunctionType, MethodType)) and "reset" not in _names_in(function):
        parts = [function.__self__] if isinstance(function, MethodType) else outer_variables(function)
    return [function, *(each for part in parts for each in _behind(part, seen))]


def _names_in(function: object) -> tuple[str, ...]:
    return getattr(getattr(function, "__code__", None), "co_names", ())


def claim(functions: list[object], wrapper: Wrapper) -> list[object]:
    """The functions or, if another wrapper is using their memory, copies of them that read this wrapper's task."""
    taken = [owner for owner in _owners(functions) if id(owner) in _holders]
    if taken:
        closures = [each for each in functions if isinstance(each, FunctionType)]
        if any(part is taken[0] for closure in closures for part in outer_variables(closure)):
            raise ValueError(f"{IN_USE}, and a function reads it: make a new expert for each environment")
        ours = layers_of(wrapper.env)
        pairs = zip(reversed(layers_of(_holders[id(taken[0])].env)), reversed(ours), strict=False)
        stand_ins = {id(theirs): own for theirs, own in pairs} | {id(own): own for own in ours}
        models = {id(each): each for each in getattr(taken[0], "__dict__", {}).values() if is_sb3(each)}
        try:
            functions = copy.deepcopy(functions, stand_ins | models)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise ValueError(
                f"{IN_USE}, and cannot be copied ({error}): make a new expert for each environment"
            ) from error
    _holders.update({id(owner): wrapper for owner in _owners(functions)})
    return functions
