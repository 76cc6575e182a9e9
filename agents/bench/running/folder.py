"""A folder of results that grows.

``plan.json`` lists the runs and the suites that they belong to, and ``runs/`` has a file for each one that has
finished. The file of a run whose code has since changed moves to ``stale/``.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import confounded_envs
from agents.bench.records import Json, Record, Run
from agents.bench.running.user_code import ModuleFiles, file_digest, named_files, named_modules
from confounded_envs.support import PathLike, write_text

FORMAT_VERSION = 2


@dataclass(frozen=True)
class SuiteUse:
    """How a folder's runs stand to a suite.

    Attributes:
        paired: whether all of the suite's stored runs belong beside them.
        borrowed: the agents that could not run here. Their stored runs belong there in any case.
    """

    version: int
    paired: bool
    borrowed: list[str] = field(default_factory=list)


def _read(path: Path) -> Json:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged: delete it, and run the benchmark again") from error


@dataclass
class ResultsFolder:
    path: Path
    runs: list[Run]
    suites: dict[str, SuiteUse]

    @classmethod
    def open(cls, folder: PathLike) -> ResultsFolder:
        if not Path(folder, "plan.json").is_file():
            raise FileNotFoundError(f"{folder} holds no benchmark results: it has no plan.json")
        plan = _read(Path(folder, "plan.json"))
        if not isinstance(plan, dict) or plan.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"{folder} was not written by this release or an earlier one")
        runs = [Run(**run) for run in plan["runs"] if "spec" in run]  # ``superrl reproduce`` once listed ICU splits.
        return cls(Path(folder), runs, {name: SuiteUse(**use) for name, use in plan.get("suites", {}).items()})

    @classmethod
    def with_runs(cls, folder: PathLike, runs: list[Run], suites: dict[str, SuiteUse]) -> ResultsFolder:
        """Start a folder, or add these runs to one."""
        self = cls.open(folder) if Path(folder, "plan.json").exists() else cls(Path(folder), [], {})
        self._add_suites(suites)
        self._check_fit(runs)
        self._set_aside_stale([*self.runs, *runs])
        self.runs = runs + self._kept_beside(runs)
        plan = {
            "format_version": FORMAT_VERSION,
            "release": confounded_envs.__version__,
            "suites": {name: asdict(use) for name, use in self.suites.items()},
            "runs": [run.to_json() for run in self.runs],
        }
        (self.path / "runs").mkdir(parents=True, exist_ok=True)
        write_text(self.path / "plan.json", json.dumps(plan))
        return self

    def _add_suites(self, added: dict[str, SuiteUse]) -> None:
        for name, now in added.items():
            before = self.suites.get(name, now)
            if before.version != now.version:
                raise ValueError(
                    f"{self.path} holds results of version {before.version} of {name}, and this is version "
                    f"{now.version}: choose another folder"
                )
            self.suites[name] = replace(now, paired=before.paired or now.paired)

    def _check_fit(self, runs: list[Run]) -> None:
        if len({run.task for run in (*self.runs, *runs)}) > 1:
            raise ValueError(f"{self.path} would mix results of policies and of estimators: choose another folder")
        episodes = {run.setting: run.episodes for run in runs}
        for run in self.runs:
            if episodes.get(run.setting, run.episodes) != run.episodes and self._file(run).exists():
                raise ValueError(
                    f"{self.path} holds results of another configuration (it differs in: episodes). Agents are "
                    "compared on the same rollouts, so choose another folder, or delete this one"
                )

    def _set_aside_stale(self, runs: list[Run]) -> None:
        files = ModuleFiles()
        for path, run in {self._file(run): run for run in runs}.items():
            if not path.exists():
                continue
            code = self.record_of(run).code
            if named_modules(run) if code is None else files.changed(code):
                (self.path / "stale").mkdir(exist_ok=True)
                path.replace(self.path / "stale" / f"{path.stem}-{file_digest(path)}.json")

    def _kept_beside(self, runs: list[Run]) -> list[Run]:
        """A finished run stays in the plan unless its files have changed, or its agent's name now means another."""
        slots = {run.slot for run in runs}
        specs = {run.agent: run.spec for run in runs}
        kept = []
        for run in self.runs:
            same_agent = specs.get(run.agent, run.spec) == run.spec
            same_files = run.source == named_files(run.parameters, run.spec)
            if same_agent and same_files and run.slot not in slots and self._file(run).exists():
                kept.append(run)
        return kept

    def _file(self, run: Run) -> Path:
        return self.path / "runs" / f"{run.key}.json"

    def put(self, record: Record) -> None:
        write_text(self._file(record.run), json.dumps(record.to_json(), indent=1))

    def record_of(self, run: Run) -> Record:
        path = self._file(run)
        return Record.from_json(_read(path)) if path.exists() else Record(run=run, status="missing")

    def records(self) -> list[Record]:
        return [self.record_of(run) for run in self.runs]
