"""Looks inside a user's objects, to learn what they can reach and whether they have changed."""

from __future__ import annotations

import copy
import gc
import hashlib
import io
import logging
import pickle
import random
import sys
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import sb3_bases

LARGE_ARRAY_BYTES = 2**20
#: Their classes and functions keep no state of a user's episodes.
LIBRARIES = {"agents", "confounded_envs", "gymnasium", "lightgbm", "numpy", "pandas", "scipy", "sklearn", "torch"}
LIBRARIES |= {"sb3_contrib", "stable_baselines3", *sys.stdlib_module_names}
ATOMS = (int, float, str, bytes, type(None))
NOT_ENTERED = (types.ModuleType, types.FrameType, types.CodeType, logging.Logger)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Bookkeeping:
    """Ours, with no bearing on an episode. A digest leaves it out."""


def is_from_a_library(class_or_function: Any) -> bool:
    return str(class_or_function.__module__).partition(".")[0] in LIBRARIES


def names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def named_globals(function: types.FunctionType) -> dict[str, Any]:
    return {name: function.__globals__[name] for name in names_in(function.__code__) if name in function.__globals__}


def reachable(root: Any, stop_at: Any = ()) -> Iterator[Any]:
    """All that it holds, and that its own code names. Instances of the classes in ``stop_at`` are not entered."""
    seen = {}
    waiting = [root]
    while waiting:
        part = waiting.pop()
        if isinstance(part, ATOMS) or id(part) in seen:
            continue
        seen[id(part)] = part
        if type(part) in weakref.ProxyTypes:
            waiting.append(getattr(part.__repr__, "__self__", None))
            continue
        yield part
        if not isinstance(part, stop_at):
            waiting += _inside(part)


def _inside(part: Any) -> list[Any]:
    if type(part) is weakref.ref:
        return [part()]
    if isinstance(part, type):
        return [] if is_from_a_library(part) else [*vars(part).values(), *part.__bases__]
    if isinstance(part, types.FunctionType):
        named = {} if is_from_a_library(part) else named_globals(part)
        return [part.__closure__, part.__defaults__, part.__kwdefaults__, *named.values()]
    return [] if isinstance(part, NOT_ENTERED) or sb3_bases(part) else gc.get_referents(part)


def digest(value: Any, ignored: Any = ()) -> bytes:
    """Equal for equal states, whichever objects hold them. Instances of the classes in ``ignored`` all count alike."""
    file = io.BytesIO()
    _Digester(file, ignored).dump(value)
    return hashlib.blake2b(file.getvalue(), digest_size=16).digest()


class _Digester(pickle.Pickler):
    """What it writes is never read back, so ``tuple`` and ``str`` stand in for each constructor."""

    def __init__(self, file: io.BytesIO, ignored: Any) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.fast = True  # Otherwise two equal strings would differ from one string that is held twice.
        self.ignored = (Bookkeeping, *NOT_ENTERED, *ignored)
        self.seen: dict[int, tuple[int, Any]] = {}

    def reducer_override(self, part: Any) -> Any:
        if part is tuple or part is str:
            return NotImplemented
        if isinstance(part, (np.ndarray, np.generic)) and not part.dtype.hasobject:
            is_shared = part.nbytes >= LARGE_ARRAY_BYTES and not part.flags.writeable
            return tuple, (part.shape, b"" if is_shared else part.tobytes())
        if isinstance(part, (type, *self.ignored)) or _is_engine(part) or sb3_bases(part):
            return str, ()
        if id(part) in self.seen:
            return str, (self.seen[id(part)][0],)
        self.seen[id(part)] = len(self.seen), part
        return tuple, (_contents(part),)


def _is_engine(part: Any) -> bool:
    """A compiled simulator's memory holds scratch space too, so only its behaviour can be compared."""
    return str(type(type(part)).__module__).startswith(("pybind11", "nanobind"))


def _contents(part: Any) -> Any:
    if isinstance(part, types.FunctionType):
        return None if is_from_a_library(part) else (part.__closure__, part.__defaults__)
    if isinstance(part, (types.CellType, types.MethodType)):
        return gc.get_referents(part)
    if isinstance(part, np.random.Generator):
        return _state_of(part)
    if isinstance(part, gym.utils.EzPickle):
        return vars(part)
    if hasattr(part, "detach") and hasattr(part, "numpy"):
        return part.detach().cpu().numpy()
    try:
        recipe = part.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except Exception:  # Locks, sockets and windows each refuse in their own way, and have no state to compare.
        return None
    return (
        recipe if isinstance(recipe, str) else [list(each) if isinstance(each, Iterator) else each for each in recipe]
    )


class Draws:
    """Notes the states of the global generators and of those among ``parts``, so that it can tell which were used."""

    def __init__(self, parts: Iterable[Any] = ()) -> None:
        self.generators: dict[Any, str] = {np.random: "NumPy's global generator", random: "Python's global generator"}
        if torch := sys.modules.get("torch"):
            self.generators[torch.default_generator] = "torch's global generator"
        for part in parts:
            if isinstance(part, GENERATORS) and not isinstance(part, random.SystemRandom):
                self.generators[part] = "a generator of its own"
        self.states = {generator: _state_of(generator) for generator in self.generators}

    def used(self) -> str | None:
        """The first that has been drawn from since."""
        changed = (each for each, state in self.states.items() if digest(_state_of(each)) != digest(state))
        return next((self.generators[each] for each in changed), None)

    def undo(self) -> None:
        for generator, state in self.states.items():
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            else:
                (generator.setstate if hasattr(generator, "setstate") else generator.set_state)(state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


class SharedVariables:
    """The class attributes and global variables that an object's own code names. All copies of it share them."""

    def __init__(self, root: Any) -> None:
        self.places: dict[str, tuple[Any, str]] = {}
        for part in reachable(root):
            if isinstance(part, type) and not is_from_a_library(part):
                self._note(part.__name__, part, vars(part))
            elif isinstance(part, types.FunctionType) and not is_from_a_library(part):
                self._note(str(part.__module__), part.__globals__, named_globals(part))
        self.first = {label: (value, _shallow_copy(value)) for label, value in self._values().items()}

    def _note(self, prefix: str, holder: Any, variables: Any) -> None:
        for name, value in variables.items():
            if not (name.startswith(("__", "_abc")) or callable(value)):
                self.places[f"{prefix}.{name}"] = holder, name

    def _values(self) -> dict[str, Any]:
        namespaces = {
            label: vars(holder) if isinstance(holder, type) else holder for label, (holder, _) in self.places.items()
        }
        return {label: namespaces[label].get(name) for label, (_, name) in self.places.items()}

    def digests(self) -> dict[str, bytes]:
        return {label: digest(value, (gym.Env, gym.Space)) for label, value in self._values().items()}

    def changed(self, before: dict[str, bytes]) -> list[str]:
        return [label for label, now in self.digests().items() if now != before[label]]

    def restore(self, labels: Iterable[str]) -> None:
        """Give these their first values again, and a plain container its first contents."""
        for label in labels:
            (holder, name) = self.places[label]
            (value, contents) = self.first[label]
            if isinstance(holder, type):
                setattr(holder, name, value)
            else:
                holder[name] = value
            if isinstance(value, (dict, set)):
                value.clear()
                value.update(contents)
            elif contents is not None:
                value[slice(None) if isinstance(value, list) else ...] = contents


def _shallow_copy(value: Any) -> Any:
    is_small_array = isinstance(value, np.ndarray) and value.nbytes < LARGE_ARRAY_BYTES and value.flags.writeable
    return copy.copy(value) if is_small_array or isinstance(value, (list, dict, set)) else None
