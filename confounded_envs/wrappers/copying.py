"""Copies of an environment, by ``copy.deepcopy``. That shares functions and classes, so they must keep no state."""

from __future__ import annotations

import copy
import inspect
import io
import pickle
from collections.abc import Sequence
from functools import partial
from types import MethodType
from typing import Generic, TypeVar

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import sb3_bases
from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.layers import all_layers, is_watcher
from confounded_envs.wrappers.stateless import (
    CONSTANTS,
    TABLES,
    NotCopyable,
    library_of,
    tables_of_copied,
    tables_of_shared,
)

#: A step reads neither a wrapper's arguments nor its spec.
UNREAD = ("_saved_kwargs", "_cached_spec", "spec")
Original = TypeVar("Original", bound=SingleOrVector)


class Copier(Generic[Original]):
    """Makes copies without the wrappers that only watch. It raises :class:`NotCopyable` if they might share a state.

    Attributes:
        tables: those given, and what the copies' code reads outside them. None may be a part of the environment.
        has_users_classes: whether a copy holds an object of a class that is not from a known library.
    """

    def __init__(self, env: Original, tables: Sequence[object] = ()) -> None:
        self.env = env
        layers = all_layers(env)
        self.shared = {id(value): value for layer in layers for name, value in vars(layer).items() if name in UNREAD}
        if all(library_of(type(layer)) for layer in layers) and (moves := getattr(layers[-1], "P", None)):
            self.shared[id(moves)] = moves  # A toy-text task's transition table is most of it.
        found = _StateWriter(self.shared)
        self.size = len(found.written(env))
        self.shared |= found.models
        classes = [each for each in found.code.values() if isinstance(each, type) and not library_of(each)]
        functions = [each for each in found.code.values() if not isinstance(each, type)]
        if remade := [kind.__name__ for kind in classes if issubclass(kind, gym.utils.EzPickle)]:
            raise NotCopyable(f"a copy of {remade[0]} would be made anew, without its later settings")
        self.has_users_classes = bool(classes)
        self.tables = [*tables, *(table for kind in classes for table in tables_of_copied(kind))]
        self.tables += [table for each in (*functions, *found.models.values()) for table in tables_of_shared(each)]

    def copy(self) -> Original:
        memo = dict(self.shared)
        try:
            for layer in reversed(all_layers(self.env)):
                made = memo[id(layer)] = copy.deepcopy(layer.env if is_watcher(layer) else layer, memo)
                if isinstance(layer, gym.utils.EzPickle):
                    vars(made).update(copy.deepcopy(_attributes(layer), memo))
        except Exception as error:  # Each class refuses in its own way.
            raise NotCopyable(f"the task cannot be copied ({type(error).__name__}: {error})") from error
        for table in self.tables:
            if id(table) in memo and id(table) not in self.shared:
                raise NotCopyable(f"a function reads the task's own {type(table).__name__}, and not a copy's")
        return copy.deepcopy(self.env, memo)

    def state_of(self, env: Original) -> bytes:
        return _StateWriter(self.shared).written(env)


def twin(env: Original) -> Original | None:
    """A copy to try things on, or ``None`` if no copy can stand for it."""
    try:
        return Copier(env).copy()
    except NotCopyable:
        return None


def state_of(value: object, ignored: tuple[type, ...] = ()) -> bytes:
    """Equal only for equal states. All instances of the ``ignored`` classes count alike."""
    return _StateWriter({}, ignored).written(value)


def state_of_tables(tables: list[object]) -> bytes:
    """Of the lists, sets, dictionaries, arrays and tensors among them."""
    others = {type(each) for each in tables if not (isinstance(each, TABLES) or hasattr(each, "shape"))}
    return state_of(tables, ignored=tuple(others))


def _attributes(env: object) -> dict[str, object]:
    """Of a task that holds an engine, which only its constructor can make, these are the plain settings."""
    attributes = {name: value for name, value in vars(env).items() if name not in UNREAD}
    if isinstance(env, gym.utils.EzPickle):
        return {name: value for name, value in attributes.items() if isinstance(value, (*CONSTANTS, np.ndarray))}
    return attributes


class _StateWriter(pickle.Pickler):
    """Notes the ``code`` and the trained ``models`` that it meets, by ``id``. What it writes is only ever compared."""

    def __init__(self, shared: dict[int, object], ignored: tuple[type, ...] = ()) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self.shared = shared
        self.ignored = ignored
        self.code: dict[int, object] = {}
        self.models: dict[int, object] = {}

    def written(self, value: object) -> bytes:
        try:
            self.dump(value)
        except Exception as error:  # Locks, sockets and windows each refuse in their own way.
            raise NotCopyable(f"the task cannot be copied ({type(error).__name__}: {error})") from error
        return self.file.getvalue()

    def reducer_override(self, part: object) -> tuple[type, tuple[()], object]:
        contents = NotImplemented if part is tuple else self._contents(part)
        return NotImplemented if contents is NotImplemented else (tuple, (), contents)

    def _contents(self, part: object) -> object:
        if isinstance(part, self.ignored):
            return None
        if isinstance(part, (np.ndarray, np.generic)) and not part.dtype.hasobject:
            return part.shape, part.tobytes()
        if isinstance(part, np.dtype):
            return part.num
        if isinstance(part, np.random.Generator):
            return part.bit_generator.state
        if isinstance(part, (gym.Env, gym.vector.VectorEnv)):
            if is_watcher(part):
                return [part.env]
            return type(part), {name: each for name, each in _attributes(part).items() if id(each) not in self.shared}
        if isinstance(part, MethodType):  # A class's own method is read with the class.
            is_own = getattr(type(part.__self__), part.__name__, None) is part.__func__
            return part.__self__, id(part.__func__) if is_own else part.__func__
        if isinstance(part, partial):
            return part.func, part.args, part.keywords
        if isinstance(part, type) or inspect.isroutine(part):
            self.code[id(part)] = part
            return id(part)
        if sb3_bases(part):
            self.models[id(part)] = part
            return id(part)
        return NotImplemented
