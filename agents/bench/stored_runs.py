"""The published runs of a suite, which the package ships, and their pairing with a user's own."""

from __future__ import annotations

import gzip
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from agents.bench import shipped
from agents.bench.config import SUITES, Run, digest, load_config, slot_of, version_of
from agents.bench.log_fingerprint import same_log
from agents.bench.specs import STORED_MARK

#: A run with its outcome, as plain JSON.
Record: TypeAlias = dict[str, Any]

FORMAT_VERSION = 1
AGENT_KEYS = ("agent", "spec", "source")


def cell_of(run: Run) -> str:
    """All that settles a run but its agent. Runs of one cell have the same log and the same rollouts."""
    return digest({key: value for key, value in run.items() if key not in AGENT_KEYS})


def path_of(suite: str) -> Path:
    return shipped.FOLDER / f"{suite}.json.gz"


@dataclass(frozen=True)
class StoredRuns:
    """Every published record of one version of a suite. Each has its ``command``, ``versions`` and ``log``."""

    suite: str
    version: int
    records: list[Record]

    @classmethod
    def load(cls, suite: str) -> StoredRuns | None:
        """``None`` if the suite has no published runs."""
        if not path_of(suite).exists():
            return None
        content = json.loads(gzip.decompress(path_of(suite).read_bytes()))
        return cls(suite, content["version"], content["records"])

    def to_bytes(self) -> bytes:
        content = {"format_version": FORMAT_VERSION, "version": self.version, "records": self.records}
        return gzip.compress(json.dumps(content, separators=(",", ":")).encode(), mtime=0)

    def in_cells_of(self, runs: Iterable[Run]) -> list[Record]:
        """Marked as stored."""
        cells = set(map(cell_of, runs))
        mark = {"stored_in": f"{self.suite}, version {self.version}"}
        return [record | mark for record in self.records if cell_of(record["run"]) in cells]

    def has(self, run: Run) -> bool:
        return any(record["run"] == run for record in self.records)

    def paired_with(self, records: list[Record]) -> list[Record]:
        """The records, and after them the stored ones of the cells that they finished.

        Each of the user's gets ``paired``, and ``same_log`` if there is a stored log to compare it with.
        """
        stored = self.in_cells_of(record["run"] for record in records if _is_own_result(record))
        cells = {cell_of(record["run"]) for record in stored}
        logs = {cell_of(record["run"]): record["log"] for record in stored if "log" in record}

        def checked(record: Record) -> Record:
            if not _is_own_result(record):
                return record
            cell = cell_of(record["run"])
            verdict = {"paired": cell in cells or record.get("paired", False)}
            if cell in logs and "log" in record:
                verdict["same_log"] = same_log(logs[cell], record["log"])
            return record | verdict

        return [*map(checked, records), *_renamed(stored, records)]


def stored_runs_for(source: Any) -> StoredRuns | None:
    """Those of today's version of the suite, if ``source`` is the name of one that has any."""
    stored = StoredRuns.load(source) if source in SUITES else None
    return stored if stored and stored.version == version_of(load_config(source)) else None


def _is_own_result(record: Record) -> bool:
    return record["status"] != "missing" and "stored_in" not in record


def _renamed(stored: list[Record], records: list[Record]) -> list[Record]:
    """A stored agent gives up its name to one of the user's that is another agent, or that ran the same cells."""
    runs = [record["run"] for record in records if "stored_in" not in record]
    specs = {run["agent"]: run["spec"] for run in runs}
    slots = set(map(slot_of, runs))
    clashing = set()
    for run in (record["run"] for record in stored):
        if run["agent"] in specs and (specs[run["agent"]] != run["spec"] or slot_of(run) in slots):
            clashing.add(run["agent"])

    def renamed(run: Run) -> Run:
        return run | {"agent": run["agent"] + STORED_MARK} if run["agent"] in clashing else run

    return [record | {"run": renamed(record["run"])} for record in stored]
