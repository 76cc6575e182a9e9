"""Put a suite's results into the package, where `superrl bench` and `superrl report` find them.

python benchmarks/publish.py runs SUITE FOLDER ... [--command TEXT]
python benchmarks/publish.py shares SUITE FOLDER
python benchmarks/publish.py challenges SUITE ...
"""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click
from studying import store

from agents.bench.cells.challenges import measure
from agents.bench.cells.fingerprint import same_log
from agents.bench.cells.logs import task_for
from agents.bench.config import SUITES, expand, load_config, version_of
from agents.bench.records import Json, Record, Run, digest
from agents.bench.report import table_of
from agents.bench.running.folder import ResultsFolder
from agents.bench.stored import FOLDER, StoredRuns, path_of, stored_runs_for
from confounded_envs.support import PathLike, atomic_write, write_text


def publish_runs(suite: str, folders: Sequence[PathLike], command: str | None = None) -> StoredRuns:
    """Add the folders' runs to the suite's stored ones. Each replaces the stored run of its agent and cell.

    Stored runs that the suite no longer has, in full or with its quick settings, are dropped.

    Args:
        suite: its name.
        folders: finished results of the suite.
        command: what made the runs that did not note their own command.
    """
    config = load_config(suite)
    version = version_of(config)
    planned = {run.key: run for quick in (False, True) for run in expand(config, {}, quick, None)}
    earlier = stored_runs_for(suite)
    records = {record.run.key: record for record in earlier.records} if earlier else {}
    for folder in folders:
        for record in ResultsFolder.open(folder).records():
            _check(record, planned, folder)
            records[record.run.key] = _stripped(record, command, folder)

    stored = StoredRuns(suite, version, [records[key] for key in planned if key in records])
    _check_logs(stored.records)
    with atomic_write(path_of(suite)) as file:
        file.write(stored.to_bytes())
    return stored


def _described(run: Run) -> str:
    return f"{run.agent} on {run.env} {run.parameters}, size {run.size}, seed {run.seed}"


def _check(record: Record, planned: dict[str, Run], folder: PathLike) -> None:
    if record.run.key not in planned:
        raise ValueError(f"{folder} has a run that the suite does not: {_described(record.run)}")
    if record.status == "missing":
        raise ValueError(f"{folder} is not finished: it lacks {_described(record.run)}")


def _stripped(record: Record, command: str | None, folder: PathLike) -> Record:
    """Without what describes the machine, and not the result."""
    command = record.command or command
    if command is None:
        raise ValueError(f"the runs in {folder} did not note their command: give it")
    result = {name: value for name, value in record.result.items() if name != "fit_seconds"}
    return replace(record, result=result, traceback=None, code=None, command=command)


def _check_logs(records: list[Record]) -> None:
    logs: dict[str, Json] = {}
    for record in records:
        if record.log and not same_log(logs.setdefault(record.run.cell, record.log), record.log):
            raise ValueError(
                f"{_described(record.run)} had another log than the rest of its cell: if the environment has "
                "changed, raise the suite's version and run every agent again"
            )


def publish_challenges(suites: Sequence[str]) -> Path:
    """Measure confounding and overlap on the suites' problems. Other problems keep their entries."""
    path = FOLDER / "challenges.json"
    earlier = json.loads(path.read_text(encoding="utf-8")) if path.exists() else []
    entries = {digest([entry["env"], entry["parameters"]]): entry for entry in earlier}
    runs = [run for suite in suites for run in expand(load_config(suite), {}, False, None)]
    for key, run in {digest([run.env, run.parameters]): run for run in runs}.items():
        entries[key] = {"env": run.env, "parameters": run.parameters, **measure(task_for(run))}
    write_text(path, "[\n" + ",\n".join(map(json.dumps, entries.values())) + "\n]\n")
    return path


@click.group()
def main() -> None:
    """Put a suite's results into the package."""


@main.command()
@click.argument("suite", type=click.Choice(SUITES))
@click.argument("folders", nargs=-1, required=True)
@click.option("--command", help="What made the runs that did not note their own command.")
def runs(suite: str, folders: tuple[str, ...], command: str | None) -> None:
    """Add the runs in FOLDERS to the stored runs of SUITE."""
    try:
        stored = publish_runs(suite, folders, command)
    except (ValueError, OSError) as error:
        raise click.UsageError(str(error)) from error
    counts = Counter((record.run.agent, record.status) for record in stored.records)
    for (agent, status), count in counts.items():
        click.echo(f"{agent}: {count} {status}")
    click.echo(f"wrote {path_of(suite)}, {path_of(suite).stat().st_size / 1000:.0f} kB")


@main.command()
@click.argument("suite", type=click.Choice(SUITES))
@click.argument("folder")
def shares(suite: str, folder: str) -> None:
    """Keep each run's share for the manual, of a SUITE whose runs the package does not ship."""
    table = table_of(ResultsFolder.open(folder).records())
    store(suite, table[["env", "size", "seed", "agent", "status", "gain_share", "harm", "winner"]])


@main.command()
@click.argument("suites", nargs=-1, required=True, type=click.Choice(SUITES))
def challenges(suites: tuple[str, ...]) -> None:
    """Measure confounding and overlap on each problem of SUITES, for the scorecard."""
    click.echo(f"wrote {publish_challenges(suites)}")


if __name__ == "__main__":
    main()
