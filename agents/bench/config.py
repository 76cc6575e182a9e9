"""From a TOML file, a suite's name or a dictionary to a list of runs."""

from __future__ import annotations

import hashlib
import importlib
import inspect
import itertools
import json
import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym

from confounded_envs.support import check_choice, check_int, check_range, suggest

#: Plain JSON. ``call`` names the function that takes it.
Run: TypeAlias = dict[str, Any]

SUITES = ("core", "paper", "robustness")
DEFAULTS = {"seeds": 10, "sizes": [2000], "episodes": 10_000}
MAX_RUNS = 1_000_000


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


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


def load_config(source: str | os.PathLike[str] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return dict(source)
    path: Any = resources.files("agents.bench") / "suites" / f"{source}.toml" if source in SUITES else Path(source)
    if not path.is_file():
        raise FileNotFoundError(f"{str(source)!r} is neither a file nor a suite; {suggest(str(source), SUITES)}")
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{source} is not valid TOML: {error}") from error


def _table(what: str, value: Any, keys: list[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a table, not {value!r}")
    for key in value if keys else ():
        check_choice(f"key in {what}", key, keys or ())
    return dict(value)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value]


def _agent(name: str, spec: Any) -> dict[str, Any]:
    """An agent's description, and for a user's agent a digest of its file, so that an edit counts as a change."""
    spec = dict(spec) if isinstance(spec, Mapping) else {"class": spec}
    if inspect.isclass(made := spec.get("class")) or inspect.isfunction(made):
        if made.__module__ == "__main__" or "<" in made.__qualname__:
            raise ValueError(f"workers must be able to import the agent {name!r}: define it at the top of a module")
        spec["class"] = f"{made.__module__}:{made.__qualname__}"
    if not isinstance(spec.get("class"), str):
        raise ValueError(f'the agent {name!r} needs a class, such as "SuperAgent" or "module:name"')
    resolve(spec["class"])
    module, own, _ = spec["class"].partition(":")
    file = getattr(importlib.import_module(module), "__file__", None) if own else None
    return {"agent": name, "spec": spec, "source": file and hashlib.sha256(Path(file).read_bytes()).hexdigest()[:20]}


def _check_environment(env_id: Any, parameters: dict[str, Any]) -> None:
    try:
        gym.make(env_id, **parameters).close()
    except (gym.error.Error, TypeError, ValueError, AssertionError) as error:
        raise ValueError(f"cannot make {env_id!r}: {error}") from error


def expand(config: dict[str, Any], extra_agents: Mapping[str, Any], quick: bool, seeds: int | None) -> list[Run]:
    """Every run of the grid, once. ``extra_agents`` join every environment."""
    _table("the configuration", config, [*DEFAULTS, "time_limit", "quick", "agents", "environments"])
    check_range("time_limit", config.get("time_limit", 1), 0.01, 1e6)
    specs = {**_table("agents", config.get("agents", {})), **extra_agents}
    described = {name: _agent(name, spec) for name, spec in specs.items()}
    if not described or not config.get("environments"):
        raise ValueError("a benchmark needs an [agents] table and at least one [[environments]] block")
    runs: dict[str, Run] = {}
    for block in _listed(config["environments"]):
        block = _table("environments", block, [*DEFAULTS, "id", "parameters", "fixed", "agents", "quick"])
        shortcuts = [_table("quick", part.get("quick", {}), list(DEFAULTS)) for part in (config, block)]
        settings = {**DEFAULTS, **config, **block, **(shortcuts[0] | shortcuts[1] if quick else {})}
        count, sizes = settings["seeds"] if seeds is None else seeds, _listed(settings["sizes"])
        for name, value, low in (
            ("seeds", count, 1),
            ("episodes", settings["episodes"], 2),
            *(("a size", n, 1) for n in sizes),
        ):
            check_int(name, value, low)
        names = [*_listed(block.get("agents", list(described))), *extra_agents]
        for name in names:
            check_choice("agent", name, described)
        swept = {key: _listed(values) for key, values in _table("parameters", block.get("parameters", {})).items()}
        if "id" not in block or not (sizes and names and all(swept.values())):
            raise ValueError("each [[environments]] block needs an id, and none of its lists may be empty")
        for values in itertools.product(*swept.values()):
            parameters = {**_table("fixed", block.get("fixed", {})), **dict(zip(swept, values, strict=True))}
            _check_environment(block["id"], parameters)
            if len(runs) + count * len(sizes) * len(names) > MAX_RUNS:
                raise ValueError(f"the grid has more than the limit of {MAX_RUNS:,} runs")
            for size, seed, name in itertools.product(sizes, range(count), names):
                cell = {"env": block["id"], "parameters": parameters, "size": size, "seed": seed}
                try:
                    run = {
                        "call": "agents.bench.jobs:simulate",
                        **cell,
                        **described[name],
                        "episodes": settings["episodes"],
                    }
                    run |= {f"{use}_seed": int(digest([use, cell])[:12], 16) for use in ("data", "rollout")}
                    runs.setdefault(digest([cell, name]), json.loads(json.dumps(run)))
                except TypeError as error:
                    raise ValueError(
                        f"a benchmark's arguments must be numbers, text, lists or tables: {error}"
                    ) from error
    return list(runs.values())
