"""From a TOML file, a suite's name or a dictionary to a list of runs."""

from __future__ import annotations

import inspect
import itertools
import json
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from agents.bench.problems import Span, problems_of, read_span
from agents.bench.records import CALLS, Json, Run, digest
from agents.bench.running.user_code import named_files
from agents.bench.specs import check_role, check_spec, missing_extra
from confounded_envs import ENV_IDS
from confounded_envs.support import check_choice, check_flag, check_int, check_range, suggest

SUITES = ("blessing", "core", "estimators", "paper", "realism", "robustness", "tables", "wide")
SUITE_FOLDER = Path(__file__).with_name("suites")
DEFAULTS = {"seeds": 10, "sizes": [2000], "episodes": 10_000}
KEYS = [*DEFAULTS, "version", "task", "time_limit", "claims", "least_room", "quick", "agents", "environments"]
QUICK_KEYS = [*DEFAULTS, "problems", "admitted"]
BLOCK_KEYS = [*QUICK_KEYS, "development", "id", "parameters", "fixed", "agents", "quick", "copies", "family"]
MAX_RUNS = 1_000_000


def load_config(source: str | os.PathLike[str] | Mapping[str, object]) -> Json:
    if isinstance(source, Mapping):
        return dict(source)
    path = SUITE_FOLDER / f"{source}.toml" if source in SUITES else Path(source)
    if not path.is_file():
        raise FileNotFoundError(f"{str(source)!r} is neither a file nor a suite; {suggest(str(source), SUITES)}")
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{source} is not valid TOML: {error}") from error


def version_of(config: Json) -> int:
    return config.get("version", 1)


def _table(what: str, value: object, keys: list[str] | None = None) -> Json:
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a table, not {value!r}")
    for key in value if keys else ():
        check_choice(f"key in {what}", key, keys or ())
    return dict(value)


def _listed(value: object) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value]


def as_spec(given: object) -> Json:
    return dict(given) if isinstance(given, Mapping) else {"class": given}


def _checked_spec(name: str, given: object, task: str) -> Json:
    """An agent that lacks its extra is left to the runner, which may have its stored runs."""
    spec = as_spec(given)
    if inspect.isclass(made := spec.get("class")) or inspect.isfunction(made):
        if made.__module__ == "__main__" or "<" in made.__qualname__:
            raise ValueError(f"workers must be able to import the agent {name!r}: define it at the top of a module")
        spec["class"] = f"{made.__module__}:{made.__qualname__}"
    if not isinstance(spec.get("class"), str):
        raise ValueError(f'the agent {name!r} needs a class, such as "SuperAgent" or "module:name"')
    if not missing_extra(spec):
        check_spec(name, spec)
        check_role(name, spec, estimates=task == "estimation")
    return spec


def _check_environment(env_id: str, parameters: Json) -> None:
    try:
        gym.make(env_id, **parameters).close()
    except (gym.error.Error, TypeError, ValueError, AssertionError) as error:
        raise ValueError(f"cannot make {env_id!r}: {error}") from error
    if ":" not in env_id and env_id not in ENV_IDS and f"{env_id}-v0" not in ENV_IDS:
        raise ValueError(
            f"workers must be able to register {env_id!r}: write it as module:{env_id}, with the module that does"
        )


def expand(
    config: Json,
    extra_agents: Mapping[str, object],
    quick: bool,
    seeds: int | None,
    only: Sequence[str] = (),
    problems: Span | None = None,
) -> list[Run]:
    """Every run of the grid, once. The arguments are ``run_benchmark``'s, but ``only`` names every agent to keep."""
    _check_settings(config)
    specs = {**_table("agents", config.get("agents", {})), **extra_agents}
    if not specs or not config.get("environments"):
        raise ValueError("a benchmark needs an [agents] table and at least one [[environments]] block")
    for name in only:
        check_choice("agent", name, specs)
    task = task_of(config)
    chosen = {name: _checked_spec(name, spec, task) for name, spec in specs.items() if name in only or not only}
    wanted = None if problems is None else read_span(problems)

    runs: dict[tuple[str, int, str], Run] = {}
    for block in _listed(config["environments"]):
        block = _table("environments", block, BLOCK_KEYS)
        shortcuts = _quick_settings(config, block, quick)
        settings = {**DEFAULTS, **config, **block, **shortcuts}
        if seeds is not None:
            settings["seeds"] = seeds
        names = [*_listed(block.get("agents", list(specs))), *extra_agents]
        _check_block(settings, names, specs)
        agents = {name: chosen[name] for name in names if name in chosen}
        if not agents:
            continue
        for parameters in _combinations(block, shortcuts, wanted):
            _check_environment(block["id"], parameters)
            if len(runs) + settings["seeds"] * len(_listed(settings["sizes"])) * len(agents) > MAX_RUNS:
                raise ValueError(f"the grid has more than the limit of {MAX_RUNS:,} runs")
            for run in _runs_of(CALLS[task], settings, parameters, agents):
                runs.setdefault(run.slot, run)
    if not runs:
        raise ValueError(_why_no_runs(only, wanted))
    return list(runs.values())


def task_of(config: Json) -> str:
    return config.get("task", "policy")


def _check_settings(config: Json) -> None:
    _table("the configuration", config, KEYS)
    check_int("version", version_of(config), 1)
    check_choice("task", task_of(config), CALLS)
    check_range("time_limit", config.get("time_limit", 1), 0.01, 1e6)
    check_flag("claims", config.get("claims", False))
    check_range("least_room", config.get("least_room", 1), 0.001, 10)


def _quick_settings(config: Json, block: Json, quick: bool) -> Json:
    """They are checked even when they are not in force. A block's own come before the configuration's."""
    general = _table("quick", config.get("quick", {}), QUICK_KEYS)
    own = _table("quick", block.get("quick", {}), QUICK_KEYS)
    if "problems" in own or "admitted" in own:
        general = {key: value for key, value in general.items() if key in DEFAULTS}
    return general | own if quick else {}


def _check_block(settings: Json, names: list[str], specs: Mapping[str, object]) -> None:
    sizes = _listed(settings["sizes"])
    check_int("seeds", settings["seeds"], 1)
    check_int("episodes", settings["episodes"], 2)
    check_int("copies", settings.get("copies", 1), 1, 10_000)
    for size in sizes:
        check_int("a size", size, 1)
    for name in names:
        check_choice("agent", name, specs)
    _table("fixed", settings.get("fixed", {}))
    swept = _table("parameters", settings.get("parameters", {})).values()
    if "id" not in settings or not (sizes and names and all(map(_listed, swept))):
        raise ValueError("each [[environments]] block needs an id, and none of its lists may be empty")


def _combinations(block: Json, shortcuts: Json, wanted: range | None) -> Iterator[Json]:
    """The arguments of each of the block's environments."""
    swept = {key: _listed(values) for key, values in block.get("parameters", {}).items()}
    problems = problems_of(block, shortcuts, wanted)
    if problems is not None:
        swept["problem"] = list(problems)
    for values in itertools.product(*swept.values()):
        yield {**block.get("fixed", {}), **dict(zip(swept, values, strict=True))}


def _runs_of(call: str, settings: Json, parameters: Json, agents: dict[str, Json]) -> Iterator[Run]:
    """The runs of one environment. Its seeds depend on the cell alone, so every agent has the same ones."""
    try:
        parameters, agents = json.loads(json.dumps([parameters, agents]))  # As they will be read from a file.
    except TypeError as error:
        raise ValueError(f"a benchmark's arguments must be numbers, text, lists or tables: {error}") from error
    sources = {name: named_files(parameters, spec) for name, spec in agents.items()}
    for size, seed, name in itertools.product(_listed(settings["sizes"]), range(settings["seeds"]), agents):
        cell = {"env": settings["id"], "parameters": parameters, "size": int(size), "seed": seed}
        yield Run(
            call=call,
            **cell,
            agent=name,
            spec=agents[name],
            source=sources[name],
            episodes=int(settings["episodes"]),
            copies=settings.get("copies"),
            family=settings.get("family"),
            claims=settings.get("claims") or None,
            least_room=settings.get("least_room"),
            data_seed=int(digest(["data", cell])[:12], 16),
            rollout_seed=int(digest(["rollout", cell])[:12], 16),
        )


def _why_no_runs(only: Sequence[str], wanted: range | None) -> str:
    blocks = f"no block that {' or '.join(only)} enters" if only else "no block"
    if wanted is None:
        return f"there is nothing to run: {blocks} has a problem"
    return f"there is nothing to run: {blocks} has a generated problem from {wanted[0]} to {wanted[-1]}"
