"""A folder of results that grows.

``plan.json`` lists the runs and the suites that they belong to, and ``runs/`` has a file for each one that has
finished. The file of a run whose code has since changed moves to ``stale/``.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, TypeAlias

import confounded_envs
from agents.bench.config import CALLS, Run, digest, slot_of
from agents.bench.user_code import Files, file_digest, named_files, named_modules
from confounded_envs.support import PathLike, write_text

FORMAT_VERSION = 2
#: By name: a suite's ``version``, and whether its stored runs are ``paired`` with the folder's.
Suites: TypeAlias = dict[str, dict[str, Any]]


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
        if not isinstance(self.plan, dict) or self.plan.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"{folder} was not written by this release or an earlier one")
        self.runs: list[Run] = self.plan["runs"]
        self.suites: Suites = self.plan.get("suites", {})

    @classmethod
    def open_for(cls, folder: PathLike, runs: list[Run], time_limit: float, suites: Suites | None = None) -> Store:
        """Start a folder, or add these runs to one. Its ``runs`` are then just these, and its plan also has the others.

        An earlier run stays in the plan unless its code has changed, or its agent's name now means something else.
        """
        path = Path(folder) / "plan.json"
        others = []
        suites = suites or {}
        if path.exists():
            earlier = cls(folder)
            suites = earlier._with_suites(suites)
            earlier._check_task(runs)
            earlier._check_rollouts(runs)
            earlier._set_aside_stale([*earlier.runs, *runs])
            asked = set(map(digest, runs))
            slots = set(map(slot_of, runs))
            specs = {run.get("agent"): run.get("spec") for run in runs}
            for run in earlier.runs:
                same_agent = specs.get(run.get("agent"), run.get("spec")) == run.get("spec")
                same_files = "spec" not in run or run.get("source") == named_files(run["parameters"], run["spec"])
                replaced = digest(run) in asked or slot_of(run) in slots
                if same_agent and same_files and not replaced and earlier._path(run).exists():
                    others.append(run)
        (path.parent / "runs").mkdir(parents=True, exist_ok=True)
        plan = {"format_version": FORMAT_VERSION, "release": confounded_envs.__version__, "time_limit": time_limit}
        write_text(path, json.dumps({**plan, "suites": suites, "runs": runs + others}))
        store = cls(folder)
        store.runs = runs
        return store

    def _with_suites(self, added: Suites) -> Suites:
        suites = dict(self.suites)
        for name, now in added.items():
            before = suites.get(name, now)
            if before["version"] != now["version"]:
                raise ValueError(
                    f"{self.folder} holds results of version {before['version']} of {name}, and this is version "
                    f"{now['version']}: choose another folder"
                )
            suites[name] = now | {"paired": before["paired"] or now["paired"]}
        return suites

    def _check_task(self, runs: list[Run]) -> None:
        if len({run["call"] == CALLS["estimation"] for run in (*self.runs, *runs)}) > 1:
            raise ValueError(f"{self.folder} would mix results of policies and of estimators: choose another folder")

    def _check_rollouts(self, runs: list[Run]) -> None:
        episodes = {slot_of(run)[:3]: run.get("episodes") for run in runs}
        for run in self.runs:
            if episodes.get(slot_of(run)[:3], run.get("episodes")) != run.get("episodes") and self._path(run).exists():
                raise ValueError(
                    f"{self.folder} holds results of another configuration (it differs in: episodes). Agents are "
                    "compared on the same rollouts, so choose another folder, or delete this one"
                )

    def _set_aside_stale(self, runs: list[Run]) -> None:
        files = Files()
        for path, run in {self._path(run): run for run in runs}.items():
            if not path.exists():
                continue
            code = _read(path).get("code")  # Format 1 did not note it.
            if files.changed(code) if code is not None else named_modules(run):
                (self.folder / "stale").mkdir(exist_ok=True)
                path.replace(self.folder / "stale" / f"{path.stem}-{file_digest(path)}.json")

    def _path(self, run: Run) -> Path:
        return self.folder / "runs" / f"{digest(run)}.json"

    def put(self, record: dict[str, Any]) -> None:
        write_text(self._path(record["run"]), json.dumps(record, indent=1))

    def records(self) -> list[dict[str, Any]]:
        """A record for each planned run, in order. One that has not finished has the status ``"missing"``."""
        paths = ((run, self._path(run)) for run in self.runs)
        return [_read(path) if path.exists() else {"run": run, "status": "missing"} for run, path in paths]
