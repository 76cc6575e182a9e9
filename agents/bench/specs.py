"""From ``{"class": name, **arguments}`` to an agent, and the check of that before any run."""

from __future__ import annotations

import copy
import importlib
import inspect
import sys
from functools import partial
from typing import Any

from agents.bench.user_code import named_modules
from confounded_envs.support import suggest

STORED_MARK = " (stored)"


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
        found: Any = importlib.import_module(module)
        for part in path.split("."):
            found = getattr(found, part)
    except Exception as error:
        raise ValueError(f"cannot import {name!r}: {type(error).__name__}: {error}") from error
    return found


def is_spec(value: Any) -> bool:
    return isinstance(value, dict) and "class" in value


def _is_maker(made: Any) -> bool:
    return inspect.isclass(made) or inspect.isroutine(made) or isinstance(made, partial)


def _is_policy_function(made: Any, arguments: dict[str, Any]) -> bool:
    """A function whose first parameter nothing fills is a policy. Any other makes an agent."""
    first = next(iter(inspect.signature(made).parameters.values()), None)
    if inspect.isclass(made) or first is None or first.name in (*arguments, "seed"):
        return False
    positional = first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
    return first.name == "history" or (positional and first.default is first.empty)


def _with_seed(made: Any, arguments: dict[str, Any], seed: int) -> dict[str, Any]:
    taken = inspect.signature(made).parameters.get("seed")
    wanted = taken is not None and (taken.default is taken.empty or not _is_policy_function(made, arguments))
    return {"seed": seed, **arguments} if wanted else arguments


def build(spec: Any, seed: int) -> Any:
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


def specs_in(value: Any) -> list[dict[str, Any]]:
    if isinstance(value, list):
        return [spec for item in value for spec in specs_in(item)]
    return [value, *specs_in(list(value.values()))] if is_spec(value) else []


def check_spec(agent: str, whole: dict[str, Any]) -> None:
    for spec in specs_in(whole):
        if not isinstance(spec["class"], str):
            raise ValueError(f'the agent {agent!r} needs a class, such as "SuperAgent" or "module:name"')
        if _misfit(spec) and (module := named_modules({"spec": spec["class"]})):
            importlib.reload(sys.modules[module[0]])  # This process may hold it as it was before an edit.
        if problem := _misfit(spec):
            raise ValueError(f"the agent {agent!r}: {problem}")


def check_entrant(agent: str, spec: dict[str, Any], estimates: bool) -> None:
    """Refuse a name that would pass for a stored agent's, and a class that is plainly meant for the other task."""
    if agent.endswith(STORED_MARK):
        raise ValueError(f"the name {agent!r} is kept for stored runs: give the agent another")
    made = resolve(spec["class"])
    if inspect.isclass(made) and estimates and not hasattr(made, "estimate"):
        raise ValueError(f"the entrant {agent!r} needs the methods fit(data) and estimate(policy)")
    acts = any(name in dir(made) for name in ("act", "__call__", "predict"))
    if inspect.isclass(made) and not estimates and hasattr(made, "estimate") and not acts:
        raise ValueError(f"the agent {agent!r} has estimate but no act(history): enter it in the suite estimators")


def _misfit(spec: dict[str, Any]) -> str | None:
    made = resolve(spec["class"])
    arguments = {name: value for name, value in spec.items() if name != "class"}
    if not _is_maker(made):
        return f"{spec['class']} is already made, so it takes no arguments: name its class" if arguments else None
    try:
        signature = inspect.signature(made)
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
