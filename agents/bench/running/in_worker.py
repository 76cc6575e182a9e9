"""What a worker process is asked to do: ``start`` once, and then ``prepare`` and ``finish`` for each run."""

from __future__ import annotations

import dataclasses
import logging
import multiprocessing
import os
import platform
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from agents.bench.records import Json, Record, Run
from agents.bench.running import sharing
from agents.bench.running.seeding import seed_globals
from agents.bench.running.user_code import drop_bytecode, note_imports
from agents.bench.specs import resolve, specs_in

LIBRARIES = (
    "confounded-envs",
    "gymnasium",
    "numpy",
    "scipy",
    "scikit-learn",
    "lightgbm",
    "jax",
    "torch",
    "stable-baselines3",
)

#: The agent's own part of the run that was prepared last.
_prepared: list[Callable[[], Any]] = []


def start(paths: list[str], modules: list[str], journal: Path) -> tuple[int, dict[str, str]]:
    """Returns the process's id and its libraries' versions.

    Args:
        paths: where else to look for the user's modules.
        modules: those that the runs will name.
        journal: the file in which to note the user's code. It lies in the folder of shared work.
    """
    if sys.platform != "win32":
        os.setsid()  # What an agent starts is then in the worker's process group.
    os.dup2(2, 1)  # What an agent prints goes to standard error.
    sys.stdout = sys.stderr
    multiprocessing.set_start_method(None, force=True)  # An agent's own processes start as usual, and not by loky.
    logging.getLogger("confounded_envs").setLevel(logging.WARNING)  # The runner shows the progress.
    sys.path += [path for path in paths if path not in sys.path]
    drop_bytecode(modules)
    note_imports(modules, journal)
    sharing.join(journal)
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return os.getpid(), versions


def prepare(run: Run) -> Record:
    """Import the agent, and do the work that it shares with others."""

    def work() -> Json:
        seed_globals(0)  # Whatever is drawn on import must not depend on which run comes first.
        for spec in specs_in(run.spec):
            resolve(spec["class"])
        _prepared.append(resolve(run.call)(run))
        return {}

    return _recorded(run, work)


def finish(run: Run) -> Record:
    return _recorded(run, lambda: dataclasses.asdict(_prepared.pop()()))


def _recorded(run: Run, work: Callable[[], Json]) -> Record:
    with warnings.catch_warnings(record=True, action="default") as caught:
        try:
            record = Record(run=run, status="ok", result=work())
        except BaseException as error:
            message = f"{type(error).__name__}: {error}"
            record = Record(run=run, status="error", error=message, traceback=traceback.format_exc())
    return dataclasses.replace(record, warnings=[str(each.message) for each in caught or ()])
