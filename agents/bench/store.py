"""A folder of results: ``plan.json`` lists the runs, and ``runs/`` has a file for each one that has finished."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import confounded_envs
from agents.bench.config import Run, digest
from confounded_envs.support import PathLike, write_text

FORMAT_VERSION = 1


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged: delete it, and run the benchmark again") from error


class Store:
    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        if not (self.folder / "plan.json").is_file():
            raise FileNotFoundError(f"{folder} holds no benchmark results: it has no plan.json")
        self.plan = _read(self.folder / "plan.json")
        if self.plan.get("format_version") != FORMAT_VERSION:
            raise ValueError(f"{folder} was not written by this release or an earlier one")
        self.runs: list[Run] = self.plan["runs"]

    @classmethod
    def open_for(cls, folder: PathLike, runs: list[Run], time_limit: float) -> Store:
        """Start a folder, or resume one that was started for exactly these runs."""
        path = Path(folder) / "plan.json"
        plan = {"format_version": FORMAT_VERSION, "release": confounded_envs.__version__, "time_limit": time_limit}
        if not path.exists():
            (path.parent / "runs").mkdir(parents=True, exist_ok=True)
            write_text(path, json.dumps({**plan, "runs": runs}))
        store = cls(folder)
        changed = [key for key, value in plan.items() if store.plan[key] != value]
        if set(map(digest, runs)) != set(map(digest, store.runs)):
            fields = (key for key in runs[0] if not key.endswith("_seed"))
            names = {"spec": "agents' arguments", "source": "agents' source code"}
            changed += [names.get(key, key) for key in fields if _values(runs, key) != _values(store.runs, key)] or [
                "grid"
            ]
        if changed:
            raise ValueError(
                f"{folder} holds results of another configuration (it differs in: {', '.join(changed)}). They are "
                "never mixed: choose another folder, or delete this one"
            )
        return store

    def _path(self, run: Run) -> Path:
        return self.folder / "runs" / f"{digest(run)}.json"

    def put(self, record: dict[str, Any]) -> None:
        write_text(self._path(record["run"]), json.dumps(record, indent=1))

    def records(self) -> list[dict[str, Any]]:
        """A record for each planned run, in order. One that has not finished has the status ``"missing"``."""
        paths = map(self._path, self.runs)
        return [
            _read(path) if path.exists() else {"run": run, "status": "missing"}
            for run, path in zip(self.runs, paths, strict=True)
        ]


def _values(runs: list[Run], key: str) -> set[str]:
    return {digest(run.get(key)) for run in runs}
