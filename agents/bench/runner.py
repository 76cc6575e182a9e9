"""Executes a benchmark through joblib or on a Dask cluster."""

from __future__ import annotations

import os
import shlex
import sys
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from agents.bench.config import SUITES, Run, check_time_limit, expand, load_config, version_of
from agents.bench.problems import read_span
from agents.bench.provenance import differing_logs
from agents.bench.report import table_of
from agents.bench.store import Store
from agents.bench.stored_runs import stored_runs_for
from agents.bench.user_code import Files, named_modules
from agents.bench.workers import end_session, perform
from confounded_envs.support import PathLike, check_int, require, warn

TIME_LIMIT = 600.0
Records = Generator[dict[str, Any], None, None]


def run_benchmark(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    agents: Mapping[str, Any] | None = None,
    quick: bool = False,
    seeds: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = False,
    only: str | Sequence[str] = (),
    problems: str | Sequence[int] | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Run environments by parameters by sample sizes by agents by seeds, and return a row for each run.

    Each finished run is stored in ``out`` at once. A later call does only the runs that are new, or whose code has
    changed. On a suite with published runs, ``agents`` or ``only`` runs just those agents. The published runs of the
    same cells are then returned too, with ``stored`` true. See ``docs/benchmark.md``.

    Args:
        config: ``"blessing"``, ``"core"``, ``"estimators"``, ``"paper"``, ``"robustness"``, ``"tables"`` or
            ``"wide"``, a TOML file, or a dictionary of that form.
        out: the folder of results.
        agents: more agents, by name: ``"module:name"``, an importable class, or ``{"class": ..., **arguments}``.
        quick: use the configuration's quick settings.
        seeds: replace the configuration's number of seeds.
        workers: parallel runs. By default one for each core.
        scheduler: a Dask scheduler's address, to run on its cluster instead.
        retry_failed: run the stored failures again.
        progress: show progress on standard error.
        only: run just these of the configuration's agents, beside ``agents``.
        problems: the first and the last generated problem, as a pair or as ``"FIRST:LAST"``. From 1,000 up it keeps
            the configuration's own. Below that it gives each generated block's problems for development.
        time_limit: replace the configuration's seconds for each run.
    """
    settings = load_config(config)
    if time_limit is not None:
        check_time_limit(time_limit)
    own = dict(agents or {})
    only = [only] if isinstance(only, str) else list(only)
    stored = stored_runs_for(config) if own or only else None
    suites = {str(config): {"version": version_of(settings), "paired": bool(stored)}} if config in SUITES else {}
    # As released, wide gives every agent a row in every cell. So it runs its own agents where none is stored.
    fills_gaps = config == "wide" and problems is None and not only
    chosen = _chosen(own, only, alone=stored is not None and not fills_gaps)

    nearby = [os.getcwd()] + ([] if isinstance(config, Mapping) else [str(Path(config).resolve().parent)])
    with importing_from(nearby):
        runs = expand(settings, own, quick, seeds, chosen, problems)
        if stored and fills_gaps:
            runs = [run for run in runs if run["agent"] in own or not stored.has(run)]
        store = Store.open_for(out, runs, time_limit or settings.get("time_limit", TIME_LIMIT), suites)
        command = _command(config, own, only, quick, seeds, problems, time_limit)
        execute(store, workers, scheduler, retry_failed, progress, command)

    frame = table_of(stored.paired_with(store.records()) if stored else store.records())
    if complaint := differing_logs(frame):
        warn(complaint)
    return frame


def _chosen(own: Mapping[str, Any], only: list[str], alone: bool) -> list[str]:
    """The agents to run, or none for all. The user's own are run unless ``only`` chooses among them."""
    if any(name in own for name in only):
        return only
    return [*only, *own] if only or alone else []


def _command(
    config: Any,
    own: Mapping[str, Any],
    only: list[str],
    quick: bool,
    seeds: int | None,
    problems: Any,
    time_limit: float | None,
) -> str | None:
    """The command line that does the same, where there is one."""
    if isinstance(config, Mapping) or not all(isinstance(spec, str) for spec in own.values()):
        return None
    words = ["superrl", "bench", str(config)]
    for name, spec in own.items():
        words += ["--agent", spec if name == spec else f"{name}={spec}"]
    for name in only:
        words += ["--only", name]
    if quick:
        words.append("--quick")
    if seeds is not None:
        words += ["--seeds", str(seeds)]
    if problems is not None:
        span = read_span(problems)
        words += ["--problems", f"{span[0]}:{span[-1]}"]
    if time_limit is not None:
        words += ["--time-limit", f"{time_limit:g}"]
    return shlex.join(words)


@contextmanager
def importing_from(folders: list[str]) -> Iterator[None]:
    added = [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    sys.path += added
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]


def execute(
    store: Store,
    workers: int | None,
    scheduler: str | None,
    retry_failed: bool,
    progress: bool,
    command: str | None = None,
) -> None:
    """Do the store's unfinished runs. Each record notes the ``command``."""
    workers = joblib.cpu_count() if workers is None else workers
    check_int("workers", workers, 1, 4096)
    again = {"missing", "error", "timeout", "crashed"} if retry_failed else {"missing"}
    pending = [record["run"] for record in store.records() if record["status"] in again]
    pending.sort(key=named_modules)  # A worker serves one set of modules at a time.
    session = uuid.uuid4().hex
    task = partial(perform, session=session, paths=list(sys.path), time_limit=store.plan["time_limit"])
    records = _on_dask(task, pending, session, scheduler) if scheduler else _on_joblib(task, pending, session, workers)
    files = Files()
    console = Console(stderr=True, quiet=not progress)
    total = len(store.runs)
    console.print(f"{len(pending):,} of {total:,} runs to do", highlight=False)
    bar = Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=console, disable=not console.is_terminal
    )
    with bar, closing(records):
        shown = bar.add_task("running", total=total, completed=total - len(pending))
        for done, record in enumerate(records, start=total - len(pending) + 1):
            if scheduler and (differing := files.changed(record["code"])):
                raise ValueError(
                    f"a worker of the cluster has another copy of {', '.join(differing)} than this machine: give it "
                    "the same one. The runs that finished before are kept"
                )
            store.put(record | {"command": command})
            bar.advance(shown)
            if not console.is_terminal and done * 10 // total > (done - 1) * 10 // total:
                console.print(f"{done:,} of {total:,} runs done", highlight=False)


def _on_joblib(task: Callable[[Run], Any], runs: list[Run], session: str, workers: int) -> Records:
    """Threads suffice here: each only waits for a child process."""
    parallel = joblib.Parallel(workers, backend="threading", batch_size=1, return_as="generator_unordered")
    results = parallel(joblib.delayed(task)(run) for run in runs)
    try:
        for record in results:  # noqa: UP028  "yield from" would close the results before the children are ended.
            yield record
    finally:
        end_session(session)
        with warnings.catch_warnings(action="ignore"):
            results.close()


def _on_dask(task: Callable[[Run], Any], runs: list[Run], session: str, scheduler: str) -> Records:
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}") from error
    with client:
        futures = client.map(task, runs, pure=False)
        try:
            for _, record in distributed.as_completed(futures, with_results=True, loop=client.loop):
                yield record
        finally:
            client.cancel(futures)
            client.run(end_session, session)
