"""Copies of an environment that share no state with it.

``copy.deepcopy`` will not do. It shares functions, so an expert that closes over its task would advise every copy about
the first. And it remakes an ``EzPickle`` task from its constructor's arguments, so later settings would be lost.
"""

from __future__ import annotations

import functools
import io
import pickle
import types
import weakref
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import is_sb3, sb3_bases
from confounded_envs.wrappers.inspection import LARGE_ARRAY_BYTES, named_globals
from confounded_envs.wrappers.layers import is_watcher

# A number or a list; an array or an instance of a class.
SECONDS_PER_PART = 2e-7
SECONDS_PER_OBJECT = 1e-5
#: These hold no state of an episode.
SHARED_TYPES = (type, types.ModuleType, types.CodeType, weakref.ref, property, type(functools.cache(len)))


class NotCopyable(ValueError):
    """Something in the environment, such as a lock, a socket or a window, cannot be copied."""


class Blueprint:
    """An object as it is now, from which any number of copies can be built.

    Args:
        original: usually an environment.
        stand_ins: by ``id``, objects in it to replace, each with what the copies get instead.
        share_large_arrays: give the copies read-only views of them.
        skip_watchers: leave out the wrappers that only record.

    Attributes:
        content: what each copy has of its own.
        copied: by ``id``, the original's parts that each copy has of its own.
        seconds: roughly what it costs to build a copy and to look it over. It is counted, so every run agrees on it.
        runs_constructors: whether a task must be made anew, because only some of its attributes can be copied.
    """

    def __init__(
        self,
        original: Any,
        stand_ins: Mapping[int, Any] | None = None,
        share_large_arrays: bool = False,
        skip_watchers: bool = False,
    ) -> None:
        writer = _Writer(dict(stand_ins or {}), share_large_arrays, skip_watchers)
        self.content = writer.written(original)
        self.runs_constructors = writer.runs_constructors
        self.copied = {key: part for key, (_, part) in writer.memo.copy().items()}
        self.seconds = SECONDS_PER_PART * writer.parts + SECONDS_PER_OBJECT * writer.objects
        self._shared = writer.shared

    def build(self) -> Any:
        reader = _Reader(io.BytesIO(self.content))
        reader.shared = self._shared
        try:
            return reader.load()
        except Exception as error:  # Each class restores itself in its own way.
            raise NotCopyable(f"{type(error).__name__}: {error}") from error


def twin(env: Any) -> Any:
    """A copy to try things on, without the wrappers that record; or ``None`` if it cannot be copied."""
    try:
        return Blueprint(env, skip_watchers=True).build()
    except NotCopyable:
        return None


class _Reader(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, place: int) -> Any:
        return self.shared[place]


class _Writer(pickle.Pickler):
    def __init__(self, stand_ins: dict[int, Any], share_large_arrays: bool, skip_watchers: bool) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self.stand_ins = stand_ins
        self.share_large_arrays = share_large_arrays
        self.shared: list[Any] = []
        self.places: dict[int, tuple[int, Any]] = {}
        self.skip_watchers = skip_watchers
        self.runs_constructors = False
        self.parts = self.objects = 0

    def written(self, original: Any) -> bytes:
        try:
            self.dump(original)
        except Exception as error:  # Locks, sockets and windows each refuse in their own way.
            raise NotCopyable(f"{type(error).__name__}: {error}") from error
        return self.file.getvalue()

    def persistent_id(self, part: Any) -> int | None:
        """Where a part that is not copied is among the shared ones."""
        self.parts += 1
        if id(part) not in self.places:
            if id(part) in self.stand_ins:
                shared = self.stand_ins[id(part)]
            elif self.share_large_arrays and _is_large_array(part):
                shared = part.view()
                shared.flags.writeable = False
            elif _is_stateless(part):
                shared = part
            else:
                return None
            self.places[id(part)] = len(self.shared), part  # Holding the part keeps its id from being used again.
            self.shared.append(shared)
        return self.places[id(part)][0]

    def reducer_override(self, part: Any) -> Any:
        self.objects += 1
        if isinstance(part, types.FunctionType):
            return _function_recipe(part)
        if isinstance(part, types.MethodType):
            return types.MethodType, (part.__func__, part.__self__)
        if isinstance(part, types.CellType):
            return _cell_recipe(part)
        if isinstance(part, gym.utils.EzPickle):
            return self._task_recipe(part)
        if isinstance(part, gym.vector.AsyncVectorEnv):
            return gym.vector.SyncVectorEnv, (part.env_fns,)
        if self.skip_watchers and isinstance(part, (gym.Wrapper, gym.vector.VectorWrapper)) and is_watcher(part):
            return _unchanged, (part.env,)
        return NotImplemented

    def _task_recipe(self, task: Any) -> tuple[Any, ...]:
        """Every attribute that can be copied is. If one cannot, such as a physics engine, the constructor makes it."""
        state = {name: value for name, value in vars(task).items() if self._can_copy(value, task)}
        if len(state) == len(vars(task)):
            return _blank, (type(task),), state, None, None, _set_attributes
        self.runs_constructors = True
        arguments = type(task), task._ezpickle_args, task._ezpickle_kwargs
        return _constructed, arguments, state, None, None, _set_attributes

    def _can_copy(self, value: Any, task: Any) -> bool:
        try:
            _Writer(self.stand_ins | {id(task): task}, True, self.skip_watchers).written(value)
        except NotCopyable:
            return False
        return True


def _is_large_array(part: Any) -> bool:
    return type(part) is np.ndarray and part.nbytes >= LARGE_ARRAY_BYTES and part.dtype.kind != "O"


def _is_stateless(part: Any) -> bool:
    if isinstance(part, types.FunctionType):
        return not (part.__closure__ or _has_mutable_defaults(part) or vars(part) or _globals_with_a_task(part))
    is_trained = is_sb3(part) or "VecNormalize" in sb3_bases(part)
    is_module_namespace = type(part) is dict and "__builtins__" in part
    return isinstance(part, SHARED_TYPES) or is_module_namespace or is_trained


def _has_mutable_defaults(function: types.FunctionType) -> bool:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return not all(isinstance(value, (int, float, str, type(None))) or _is_stateless(value) for value in defaults)


def _globals_with_a_task(function: types.FunctionType, callers: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The global variables that it reads and that are a task, hold one, or are a function of its module that does."""

    def leads_to_a_task(value: Any) -> bool:
        if isinstance(value, types.FunctionType):
            is_new = value.__globals__ is function.__globals__ and value not in (function, *callers)
            return is_new and bool(_globals_with_a_task(value, (function, *callers)))
        if isinstance(value, SHARED_TYPES):
            return False
        return any(isinstance(each, gym.Env) for each in (value, *getattr(value, "__dict__", {}).values()))

    return {name: value for name, value in named_globals(function).items() if leads_to_a_task(value)}


def _function_recipe(function: types.FunctionType) -> tuple[Any, ...]:
    """The copy gets its own closure and defaults, and its own globals only if it reads a task among them."""
    own_globals = _globals_with_a_task(function)
    arguments = function.__code__, function.__globals__, bool(own_globals), function.__closure__
    attributes = {name: getattr(function, name) for name in ("__defaults__", "__kwdefaults__", "__dict__")}
    return _new_function, arguments, (own_globals, attributes), None, None, _fill_function


def _new_function(code: types.CodeType, namespace: dict[str, Any], detached: bool, closure: Any) -> Any:
    return types.FunctionType(code, dict(namespace) if detached else namespace, closure=closure)


def _fill_function(function: types.FunctionType, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    own_globals, attributes = state
    function.__globals__.update(own_globals)
    for name, value in attributes.items():
        setattr(function, name, value)


def _cell_recipe(cell: types.CellType) -> tuple[Any, ...]:
    """Functions that share a variable share its cell, and so will their copies."""
    try:
        return types.CellType, (), [cell.cell_contents], None, None, _fill_cell
    except ValueError:  # The variable has no value yet.
        return types.CellType, ()


def _fill_cell(cell: types.CellType, contents: list[Any]) -> None:
    cell.cell_contents = contents[0]


def _unchanged(value: Any) -> Any:
    return value


def _blank(cls: type) -> Any:
    return object.__new__(cls)


def _constructed(cls: type, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    return cls(*arguments, **keywords)


def _set_attributes(task: Any, state: dict[str, Any]) -> None:
    vars(task).update(state)
