"""Whether a user's code can be seen to keep no state that its copies would share. The code is read, and never run.

Whatever is not understood counts as state. That costs only speed: the episodes are then played one at a time.
"""

from __future__ import annotations

import builtins
import dis
import enum
import inspect
import numbers
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

import gymnasium as gym
import numpy as np

from confounded_envs.rollouts.sb3_models import is_sb3

#: Their objects are trained models, or this package's policies. Asking one does not change it.
MODEL_LIBRARIES = {"agents", "confounded_envs", "lightgbm", "sb3_contrib", "sklearn", "stable_baselines3"}
#: Their code is not read.
LIBRARIES = MODEL_LIBRARIES | {"gymnasium", "minigrid", "numpy", "pandas", "pyarrow", "scipy", "torch"}
LIBRARIES |= {"abc", "builtins", "collections", "copy", "copyreg", "enum", "itertools", "math", "types", "typing"}

CONSTANTS = (type(None), numbers.Number, str, bytes, range, slice, enum.Enum, np.generic, np.dtype, np.ufunc)
TABLES = (list, set, dict, OrderedDict, np.ndarray)
LIBRARY_TABLES = {"DataFrame", "Series", "Tensor", "Parameter", "device", "dtype", "no_grad", "inference_mode"}

#: Code that uses one of these reaches further than its names show, or reads an episode's place in its batch.
ESCAPES = {"IMPORT_NAME", "STORE_GLOBAL", "DELETE_GLOBAL", "render", "episodes"}
ESCAPING_BUILTINS = (type, globals, vars, setattr, eval, exec, open, input, print)
#: Code that uses one of these may change a table or a model.
WRITES = {"STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR", "append", "extend", "insert", "pop", "popitem", "remove"}
WRITES |= {"clear", "update", "setdefault", "add", "discard", "sort", "reverse", "fill", "put", "shuffle", "copyto"}
WRITES |= {"fit", "partial_fit", "learn", "backward"}
IN_PLACE = "an operator such as +="
#: A step uses none of these.
UNUSED_MEMBERS = {"__init__", "__post_init__", "__repr__", "__str__", "__eq__", "__hash__", "__replace__"}
UNUSED_MEMBERS |= {"__setattr__", "__delattr__", "__subclasshook__", "__annotate_func__", "_abc_impl"}
UNUSED_MEMBERS |= {"metadata", "render", "close"}


class NotCopyable(ValueError):
    """Copies might not do what the original does. The message says why."""


def library_of(code: object) -> str | None:
    """The known library that a class or a function is from."""
    module = code.__globals__.get("__name__") if isinstance(code, FunctionType) else getattr(code, "__module__", None)
    package = str(module).partition(".")[0]
    return package if package in LIBRARIES else None


def is_users_code(policy: object) -> bool:
    """A library's policies and models are made for batches."""
    if isinstance(policy, partial):
        return is_users_code(policy.func)
    if isinstance(policy, MethodType):
        return is_users_code(policy.__self__)
    return library_of(policy if isinstance(policy, FunctionType) else type(policy)) is None


def tables_of_shared(shared: object) -> list[object]:
    """The lists, arrays and models that a function or an object reads. It raises if that may write to any."""
    reader = _Reader(has_own_attributes=False)
    reader.read(shared)
    return reader.checked_tables(shared)


def tables_of_copied(kind: type) -> list[object]:
    """The same for a class whose instances are copied, and so may change their own attributes."""
    reader = _Reader(has_own_attributes=True)
    reader.read_class(kind)
    return reader.checked_tables(kind)


def named_by(function: FunctionType) -> list[object]:
    """Its defaults, and the outer variables that it uses. ``module.name`` and ``Class.name`` are looked up."""
    outer = vars(builtins) | function.__globals__ | _closure(function)
    named = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    follows_a_name = False
    for step in _instructions(function.__code__):
        is_variable = step.opname == "LOAD_GLOBAL" or (
            step.opname == "LOAD_DEREF" and step.argval in function.__code__.co_freevars
        )
        is_member = follows_a_name and step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        follows_a_name = True
        if is_variable and step.argval in outer:
            named.append(outer[step.argval])
        elif is_member and isinstance(named[-1], (ModuleType, type)) and hasattr(named[-1], step.argval):
            named[-1] = getattr(named[-1], step.argval)
        else:
            follows_a_name = False
    return named


def _closure(function: FunctionType) -> dict[str, object]:
    """Without the class that ``super()`` uses, and the variables that have no value yet."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if name != "__class__" and cell != CellType()}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _name(thing: object) -> str:
    return getattr(thing, "__name__", type(thing).__name__)


class _Reader:
    """Gathers the ``tables`` that some code can reach, and the ``words`` that it uses: names and instructions."""

    def __init__(self, has_own_attributes: bool) -> None:
        self.has_own_attributes = has_own_attributes
        self.tables: list[object] = []
        self.words: set[str] = set()
        self.seen: dict[int, object] = {}

    def checked_tables(self, root: object) -> list[object]:
        forbidden = ESCAPES | {word for word in self.words if word.startswith("__")}
        if "render_mode" in self.words:  # A task renders itself in a window, and one in a window is never copied.
            forbidden.remove("render")
        if self.tables:
            forbidden |= WRITES
        if any(isinstance(each, gym.Space) for each in self.seen.values()):
            forbidden.add("sample")
        if not self.has_own_attributes:
            forbidden |= {"STORE_ATTR", "DELETE_ATTR", *([IN_PLACE] if self.tables else [])}
        if found := forbidden & self.words:
            raise NotCopyable(f"{_name(root)} may keep a state ({min(found)})")
        return self.tables

    def read(self, value: object) -> None:
        if isinstance(value, CONSTANTS) or id(value) in self.seen:
            return
        if any(value is each for each in ESCAPING_BUILTINS):
            raise NotCopyable(f"some code calls {_name(value)}")
        self.seen[id(value)] = value
        for part in self._parts(value):
            self.read(part)

    def read_class(self, kind: type) -> None:
        for base in kind.__mro__:
            if library_of(base) or issubclass(base, enum.Enum):
                continue
            for name, member in vars(base).items():
                if name in UNUSED_MEMBERS:
                    continue
                if name == "__call__" or not name.startswith("__"):
                    self.read(member)
                elif callable(member):
                    raise NotCopyable(f"{base.__name__} has its own {name}")

    def _parts(self, value: object) -> Iterable[object]:
        if isinstance(value, (tuple, frozenset)):
            return value
        if isinstance(value, FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, MethodType):
            return value.__self__, value.__func__
        if isinstance(value, partial):
            return value.func, *value.args, *value.keywords.values()
        if isinstance(value, (staticmethod, property)):
            return [value.fget if isinstance(value, property) else value.__func__]
        if inspect.isroutine(value) and not isinstance(getattr(value, "__self__", None), (ModuleType, type(None))):
            self.words.add(value.__name__)
            return [value.__self__]  # type: ignore[union-attr]
        if isinstance(value, gym.Space) or (
            (inspect.isroutine(value) or isinstance(value, type)) and library_of(value)
        ):
            return ()
        self.tables.append(value)
        return self._parts_of_table(value)

    def _parts_of_function(self, function: FunctionType) -> Iterable[object]:
        library = library_of(function)
        if library == "gymnasium":  # Its wrappers close over themselves, to read their settings or to render.
            self.words |= {"render"} & set(function.__code__.co_names)
            return ()
        if library:
            return _closure(function).values()
        for step in _instructions(function.__code__):
            if step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in function.__code__.co_freevars:
                raise NotCopyable(f"{function.__name__} changes the variable {step.argval}")
            self.words.add(IN_PLACE if step.opname == "BINARY_OP" and step.argrepr.endswith("=") else step.opname)
            if step.opcode in dis.hasname:
                self.words.add(step.argval)
        return [*named_by(function), *vars(function).values()]

    def _parts_of_table(self, value: object) -> Iterable[object]:
        kind = type(value)
        library = library_of(kind)
        if isinstance(value, np.ndarray):
            return value.flat if value.dtype.hasobject else ()
        if isinstance(value, (list, set, dict)) and kind in TABLES:
            return value.values() if isinstance(value, dict) else value
        is_model = library in MODEL_LIBRARIES or (is_sb3(value) and library_of(kind.predict))  # type: ignore[attr-defined]
        is_task = isinstance(value, (gym.Env, gym.vector.VectorEnv))
        if (is_model and not is_task) or (library and kind.__name__ in LIBRARY_TABLES):
            return ()
        is_network = library == "torch" and hasattr(value, "forward")
        is_opaque = (library and not is_network) or not hasattr(value, "__dict__") or inspect.isroutine(value)
        if is_task or is_opaque or self.has_own_attributes:
            raise NotCopyable(f"some code reads {_name(value)}, which all copies would share")
        self.read_class(kind)
        return vars(value).values()
