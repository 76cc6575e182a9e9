"""The state of any object as bytes, to see whether it has changed."""

from __future__ import annotations

import inspect
import io
import pickle
import sys
from collections import ChainMap
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import is_sb3
from confounded_envs.wrappers.layers import is_watcher

#: Their objects are trained models. Asking one does not change it.
MODEL_LIBRARIES = {"agents", "sb3_contrib", "stable_baselines3"}
#: Their global variables and class attributes are taken to stay as they are.
LIBRARIES = {"confounded_envs", "gymnasium", "jax", "jaxlib", "lightgbm", "minigrid", "numpy", "pandas", "pyarrow"}
LIBRARIES |= {"scipy", "sklearn", "torch", *MODEL_LIBRARIES, *sys.stdlib_module_names}
#: Attributes of an environment that a step does not read.
UNREAD = ("_saved_kwargs", "_cached_spec", "spec")


class NotCopyable(ValueError):
    """Copies might not do what the original does. The message says why."""


def library_of(code: object) -> str | None:
    """The known library that a module, a class or a function is from."""
    if isinstance(code, FunctionType):
        module = code.__globals__.get("__name__")
    else:
        module = getattr(code, "__name__" if isinstance(code, ModuleType) else "__module__", None)
    package = str(module).partition(".")[0]
    return package if package in LIBRARIES else None


def names_in(code: CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in names_in(each))]


def outer_variables(function: FunctionType) -> list[object]:
    """The values of its closure, defaults and attributes, and of the globals and modules that it names."""
    closure = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    outer = ChainMap(function.__globals__, sys.modules)
    names = [] if library_of(function) else names_in(function.__code__)
    return [*closure, *defaults, *vars(function).values(), *(outer[name] for name in names if name in outer)]


class Snapshot(pickle.Pickler):
    """Pickles a value, only ever to compare it. It raises :class:`NotCopyable` if it cannot.

    Args:
        enters_code: take in the variables of functions, classes and modules too.
        ignored: classes whose instances all count alike.

    Attributes:
        state: equal only for equal states.
        uncopied: the code, trained models and transition tables in the value, which its copies would share.
    """

    def __init__(self, value: object, enters_code: bool = False, ignored: tuple[type, ...] = ()) -> None:
        file = io.BytesIO()
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.enters_code = enters_code
        self.ignored = ignored
        self.uncopied: list[object] = []
        try:
            self.dump(value)
        except Exception as error:  # Locks, sockets and windows each refuse in their own way.
            raise NotCopyable(f"the task or the policy cannot be copied ({type(error).__name__}: {error})") from error
        self.state = file.getvalue()

    def parts(self) -> dict[int, object]:
        """Every object in the value, by its ``id``."""
        return {place: part for place, (_, part) in self.memo.copy().items()}

    def reducer_override(self, part: object) -> tuple[type, tuple[()], object]:
        contents = NotImplemented if part is tuple else self._contents(part)
        return NotImplemented if contents is NotImplemented else (tuple, (), contents)

    def _contents(self, part: object) -> object:
        """What stands for it, or ``NotImplemented`` to pickle it as usual."""
        if isinstance(part, self.ignored):
            return None
        if isinstance(part, (type, ModuleType)) and library_of(part):
            return id(part)
        if isinstance(part, (np.ndarray, np.generic)) and not part.dtype.hasobject:
            return part.shape, part.tobytes()
        if isinstance(part, np.dtype):
            return part.num
        if isinstance(part, np.random.Generator):
            return part.bit_generator.state
        if isinstance(part, MethodType):
            return part.__self__, part.__func__
        if isinstance(part, (gym.Env, gym.vector.VectorEnv)):
            return [part.env] if is_watcher(part) else (type(part), self._attributes(part))
        if _is_code(part) or _is_trained_model(part):
            self.uncopied.append(part)
            return id(part), _variables(part) if self.enters_code else None
        if inspect.isfunction(own := type(part).__getstate__) and not library_of(own):  # It may leave things out.
            return type(part), object.__getstate__(part)
        return NotImplemented

    def _attributes(self, env: object) -> dict[str, object]:
        attributes = {name: value for name, value in vars(env).items() if name not in UNREAD}
        if library_of(type(env)) and "P" in attributes:  # A toy-text task's transition table is most of it.
            self.uncopied.append(attributes.pop("P"))
        if library_of(type(env)) and isinstance(env, gym.utils.EzPickle):  # Its engine cannot be pickled.
            return {name: value for name, value in attributes.items() if np.isscalar(value)}
        return attributes


def _is_code(part: object) -> bool:
    """Python also counts as routines a ``partial``, and a user's object that has ``__get__``."""
    is_routine = inspect.isroutine(part) and bool(library_of(type(part))) and not isinstance(part, partial)
    return is_routine or isinstance(part, (type, ModuleType, property))


def _is_trained_model(part: object) -> bool:
    return library_of(part.predict if is_sb3(part) else type(part)) in MODEL_LIBRARIES


def _variables(code: object) -> object:
    """What a call might change."""
    if isinstance(code, FunctionType):  # Gymnasium's wrappers close over their task, to read its spaces.
        return None if library_of(code) == "gymnasium" else outer_variables(code)
    if isinstance(code, (type, ModuleType)):
        members = {name: each for name, each in vars(code).items() if name not in ("_abc_impl", "__annotate_func__")}
        own = [each for name, each in members.items() if inspect.isfunction(each) or not name.startswith("__")]
        return own, getattr(code, "__bases__", None)
    return [getattr(code, name, None) for name in ("__self__", "__wrapped__", "fget", "func")]
