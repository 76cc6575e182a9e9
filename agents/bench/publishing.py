"""From folders of results to the files that the package ships."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

from agents.bench import shipped
from agents.bench.challenges import measure
from agents.bench.config import Run, digest, expand, load_config, version_of
from agents.bench.log_fingerprint import same_log
from agents.bench.logs import task_for
from agents.bench.store import Store
from agents.bench.stored_runs import Record, StoredRuns, cell_of, path_of, stored_runs_for
from confounded_envs.support import PathLike, write_text
from confounded_envs.support.archives import atomic_write

#: These describe the machine, not the result. So does every time.
LEFT_OUT = ("traceback", "code")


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
    planned = {digest(run): run for quick in (False, True) for run in expand(config, {}, quick, None)}
    earlier = stored_runs_for(suite)
    records = {digest(record["run"]): record for record in earlier.records} if earlier else {}
    for folder in folders:
        for record in Store(folder).records():
            _check(record, planned, folder)
            records[digest(record["run"])] = _stripped(record, command, folder)

    stored = StoredRuns(suite, version, [records[key] for key in planned if key in records])
    _check_logs(stored.records)
    shipped.FOLDER.mkdir(exist_ok=True)
    with atomic_write(path_of(suite)) as file:
        file.write(stored.to_bytes())
    return stored


def _described(run: Run) -> str:
    return f"{run['agent']} on {run['env']} {run['parameters']}, size {run['size']}, seed {run['seed']}"


def _check(record: Record, planned: dict[str, Run], folder: PathLike) -> None:
    if digest(record["run"]) not in planned:
        raise ValueError(f"{folder} has a run that the suite does not: {_described(record['run'])}")
    if record["status"] == "missing":
        raise ValueError(f"{folder} is not finished: it lacks {_described(record['run'])}")


def _stripped(record: Record, command: str | None, folder: PathLike) -> Record:
    kept = {key: value for key, value in record.items() if key not in LEFT_OUT and not key.endswith("_seconds")}
    kept["command"] = record.get("command") or command
    if kept["command"] is None:
        raise ValueError(f"the runs in {folder} did not note their command: give it")
    return kept


def _check_logs(records: list[Record]) -> None:
    logs: dict[str, Record] = {}
    for record in records:
        if "log" in record and not same_log(logs.setdefault(cell_of(record["run"]), record["log"]), record["log"]):
            raise ValueError(
                f"{_described(record['run'])} had another log than the rest of its cell: if the environment has "
                "changed, raise the suite's version and run every agent again"
            )


def publish_challenges(suites: Sequence[str]) -> Path:
    """Measure confounding and overlap on the suites' problems. Other problems keep their entries."""
    path = shipped.FOLDER / "challenges.json"
    earlier = json.loads(path.read_text(encoding="utf-8")) if path.exists() else []
    entries = {shipped.problem_key(entry): entry for entry in earlier}
    runs = [run for suite in suites for run in expand(load_config(suite), {}, False, None)]
    for key, run in {shipped.problem_key(run): run for run in runs}.items():
        entries[key] = {"env": run["env"], "parameters": run["parameters"], **measure(task_for(run))}
    write_text(path, "[\n" + ",\n".join(map(json.dumps, entries.values())) + "\n]\n")
    return path
