"""Chooses a benchmark's runs, and has those done that its folder lacks."""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import joblib
import pandas as pd

from agents.bench.config import SUITES, expand, load_config, version_of
from agents.bench.problems import Span, read_span
from agents.bench.records import FAILED, Run
from agents.bench.report import table_of
from agents.bench.reporting.provenance import differing_logs, failures_in
from agents.bench.running.engines import on_dask, on_this_machine
from agents.bench.running.folder import ResultsFolder, SuiteUse
from agents.bench.running.user_code import named_modules
from agents.bench.specs import missing_extra
from agents.bench.stored import StoredRuns, stored_runs_for
from confounded_envs import support
from confounded_envs.support import PathLike, check_int, warn

TIME_LIMIT = 600.0


def run_benchmark(
    config: PathLike | Mapping[str, object],
    out: PathLike,
    *,
    agents: Mapping[str, object] | None = None,
    quick: bool = False,
    seeds: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = False,
    only: str | Sequence[str] = (),
    problems: Span | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Run environments by parameters by sample sizes by agents by seeds, and return a row for each run.

    Each finished run is stored in ``out`` at once. A later call does only the runs that are new, or whose code has
    changed. On a suite with published runs, ``agents`` or ``only`` runs just those agents. The published runs of the
    same cells are then returned too, with ``stored`` true. So are those of the suite's agents that need an extra which
    is not installed. A run that fails gives a warning, and its row says why. See ``docs/benchmark.md``.

    Args:
        config: ``"blessing"``, ``"core"``, ``"estimators"``, ``"paper"``, ``"realism"``, ``"robustness"``,
            ``"tables"`` or ``"wide"``, a TOML file, or a dictionary of that form.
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
        settings["time_limit"] = time_limit
    workers = joblib.cpu_count() if workers is None else workers
    check_int("workers", workers, 1, 4096)
    own = dict(agents or {})
    only = [only] if isinstance(only, str) else list(only)
    stored = stored_runs_for(config)
    paired = bool(stored and (own or only))
    # On wide every agent has a row in every cell, so its own agents run where none is stored.
    fills_gaps = paired and config == "wide" and problems is None and not only

    nearby = [os.getcwd()] + ([] if isinstance(config, Mapping) else [str(Path(config).resolve().parent)])
    with importing_from(nearby):
        runs = expand(settings, own, quick, seeds, _chosen(own, only, alone=paired and not fills_gaps), problems)
        if stored and fills_gaps:
            runs = [run for run in runs if run.agent in own or run.key not in stored.keys]
        borrowed = _borrowed_agents(runs, None if paired else stored)
        runs = [run for run in runs if run.agent not in borrowed]
        use = SuiteUse(version_of(settings), paired, borrowed)
        folder = ResultsFolder.with_runs(out, runs, {str(config): use} if config in SUITES else {})

        again = ("missing", *FAILED) if retry_failed else ("missing",)
        pending = [run for run in runs if folder.record_of(run).status in again]
        pending.sort(key=named_modules)  # A worker serves one set of modules.
        if progress:
            print(f"{len(pending):,} of {len(runs):,} runs to do", file=sys.stderr)
        command = _command(config, own, only, quick, seeds, problems, time_limit)
        seconds = settings.get("time_limit", TIME_LIMIT)
        finished = on_dask(pending, seconds, scheduler) if scheduler else on_this_machine(pending, seconds, workers)
        with support.long_job() if progress else nullcontext(), closing(finished):
            for done, record in enumerate(finished, start=len(runs) - len(pending) + 1):
                folder.put(replace(record, command=command))
                support.progress("runs done", done, len(runs))

    records = [folder.record_of(run) for run in runs]
    frame = table_of(stored.paired_with(records, use) if stored and (paired or borrowed) else records)
    for complaint in filter(None, (failures_in(frame), differing_logs(frame))):
        warn(complaint)
    return frame


def _borrowed_agents(runs: list[Run], stored: StoredRuns | None) -> list[str]:
    """Those that lack an extra here. Every run of theirs must be stored."""
    specs = {run.agent: run.spec for run in runs}
    lacking = {name: advice for name, spec in specs.items() if (advice := missing_extra(spec))}
    if not lacking:
        return []
    cause = f"{', '.join(lacking)} cannot run here, as {next(iter(lacking.values()))}"
    if stored is None:
        raise ValueError(cause)
    if unstored := sum(run.agent in lacking and run.key not in stored.keys for run in runs):
        others = shlex.join(word for name in specs if name not in lacking for word in ("--only", name))
        raise ValueError(
            f"{cause}. No stored run fits {unstored:,} of their runs, whose problems or seeds are not the published "
            f"ones. To run the other agents, add {others}"
        )
    warn(f"{cause}. Their results are taken from the stored runs")
    return list(lacking)


def _chosen(own: Mapping[str, object], only: list[str], alone: bool) -> list[str]:
    """The agents to run, or none for all. The user's own are run unless ``only`` chooses among them."""
    if any(name in own for name in only):
        return only
    return [*only, *own] if only or alone else []


def _command(
    config: PathLike | Mapping[str, object],
    own: Mapping[str, object],
    only: list[str],
    quick: bool,
    seeds: int | None,
    problems: Span | None,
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
