"""From ``{"class": name, **arguments}`` to an agent, and the check of that before any run."""

from __future__ import annotations

import copy
import importlib
import inspect
import sys
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, TypeGuard

from agents.bench.records import STORED_MARK, Json
from agents.bench.running.user_code import OURS, modules_in
from confounded_envs.support import suggest
from confounded_envs.support.arguments import signature_of


def resolve(name: str) -> Any:
    """The object called ``module:name``, or one of this package's by its bare name."""
    if ":" not in name:
        agents = importlib.import_module("agents")  # By name, like any other: the package imports this module.
        classes = [known for known in agents.__all__ if known[0].isupper()]
        if name not in classes:
            raise ValueError(f"unknown agent {name!r}; {suggest(name, classes)} (yours is written module:name)")
        return getattr(agents, name)
    module, _, path = name.partition(":")
    try:
        return attrgetter(path)(importlib.import_module(module))
    except Exception as error:
        raise ValueError(f"cannot import {name!r}: {type(error).__name__}: {error}") from error


def is_spec(value: object) -> TypeGuard[Json]:
    return isinstance(value, dict) and "class" in value


def _is_maker(made: object) -> TypeGuard[Callable]:
    return inspect.isclass(made) or inspect.isroutine(made) or isinstance(made, partial)


def _is_policy_function(made: Callable, arguments: Json) -> bool:
    """A function whose first parameter nothing fills is a policy. Any other makes an agent."""
    first = next(iter(signature_of(made).parameters.values()), None)
    if inspect.isclass(made) or first is None or first.name in (*arguments, "seed"):
        return False
    positional = first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
    return first.name == "history" or (positional and first.default is first.empty)


def _with_seed(made: Callable, arguments: Json, seed: int) -> Json:
    taken = signature_of(made).parameters.get("seed")
    wanted = taken is not None and (taken.default is taken.empty or not _is_policy_function(made, arguments))
    return {"seed": seed, **arguments} if wanted else arguments


def build(spec: object, seed: int) -> Any:
    """An argument of the same form is made too, and ``seed`` is passed if it is taken."""
    if isinstance(spec, list):
        return [build(item, seed) for item in spec]
    if not is_spec(spec):
        return spec
    made = resolve(spec["class"])
    if not _is_maker(made):
        return copy.deepcopy(made)
    arguments = {name: build(value, seed) for name, value in spec.items() if name != "class"}
    if _is_policy_function(made, arguments):
        return partial(made, **_with_seed(made, arguments, seed))
    return made(**_with_seed(made, arguments, seed))


def specs_in(value: object) -> list[Json]:
    if isinstance(value, list):
        return [spec for item in value for spec in specs_in(item)]
    return [value, *specs_in(list(value.values()))] if is_spec(value) else []


def missing_extra(spec: Json) -> str | None:
    """If the agent is one of ours that needs an extra which is not installed: how to install that."""
    if spec["class"].partition(".")[0] not in OURS:
        return None
    try:
        resolve(spec["class"])
    except ValueError as error:
        if type(error.__cause__) is ImportError:  # A misspelt module gives its subclass ModuleNotFoundError.
            return str(error.__cause__)
        raise
    return None


def check_spec(agent: str, whole: Json) -> None:
    for spec in specs_in(whole):
        if not isinstance(spec["class"], str):
            raise ValueError(f'the agent {agent!r} needs a class, such as "SuperAgent" or "module:name"')
        if _misfit(spec) and (module := modules_in(spec["class"])):
            importlib.reload(sys.modules[module[0]])  # This process may hold it as it was before an edit.
        if problem := _misfit(spec):
            raise ValueError(f"the agent {agent!r}: {problem}")


def check_role(agent: str, spec: Json, estimates: bool) -> None:
    """Refuse a name that would pass for a stored agent's, and a class that is plainly meant for the other task."""
    if agent.endswith(STORED_MARK):
        raise ValueError(f"the name {agent!r} is kept for stored runs: give the agent another")
    made = resolve(spec["class"])
    if inspect.isclass(made) and estimates and not hasattr(made, "estimate"):
        raise ValueError(f"the estimator {agent!r} needs the methods fit(data) and estimate(policy)")
    acts = any(name in dir(made) for name in ("act", "__call__", "predict"))
    if inspect.isclass(made) and not estimates and hasattr(made, "estimate") and not acts:
        raise ValueError(f"the agent {agent!r} has estimate but no act(history): enter it in the suite estimators")


def _misfit(spec: Json) -> str | None:
    made = resolve(spec["class"])
    arguments = {name: value for name, value in spec.items() if name != "class"}
    if not _is_maker(made):
        return f"{spec['class']} is already made, so it takes no arguments: name its class" if arguments else None
    try:
        signature = signature_of(made)
    except ValueError:
        return None
    open_ended = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    if not open_ended and (unknown := [name for name in arguments if name not in signature.parameters]):
        hint = suggest(unknown[0], signature.parameters) if signature.parameters else "it takes none"
        return f"{spec['class']} has no argument {unknown[0]!r}; {hint}"
    try:
        signature.bind(*[None] if _is_policy_function(made, arguments) else [], **_with_seed(made, arguments, 0))
    except TypeError as error:
        return f"{spec['class']} is {error}" if "missing" in str(error) else f"{spec['class']}: {error}"
    return None
