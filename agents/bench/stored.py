"""What the package ships: each suite's published runs, and facts about its problems."""

from __future__ import annotations

import gzip
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

from agents.bench.cells.fingerprint import same_log
from agents.bench.config import SUITES, load_config, version_of
from agents.bench.records import STORED_MARK, Json, Record, Run, digest
from agents.bench.running.folder import SuiteUse

FOLDER = Path(__file__).with_name("published")
FORMAT_VERSION = 1


def stored_facts(kind: str, run: Run) -> Json | None:
    """What ``references.json`` or ``challenges.json`` says of the run's problem, if anything."""
    return _by_problem(FOLDER / f"{kind}.json").get(digest([run.env, run.parameters]))


@cache
def _by_problem(path: Path) -> dict[str, Json]:
    entries = json.loads(path.read_text(encoding="utf-8"))
    return {digest([entry.pop("env"), entry.pop("parameters")]): entry for entry in entries}


def path_of(suite: str) -> Path:
    return FOLDER / f"{suite}.json.gz"


@dataclass(frozen=True)
class StoredRuns:
    """Published records of one version of a suite. Each has its ``command``, ``versions`` and ``log``."""

    suite: str
    version: int
    records: list[Record]

    def to_bytes(self) -> bytes:
        records = [record.to_json() for record in self.records]
        content = {"format_version": FORMAT_VERSION, "version": self.version, "records": records}
        return gzip.compress(json.dumps(content, separators=(",", ":")).encode(), mtime=0)

    @cached_property
    def keys(self) -> set[str]:
        return {record.run.key for record in self.records}

    def in_cells_of(self, runs: Iterable[Run]) -> list[Record]:
        """Marked as stored."""
        cells = {run.cell for run in runs}
        mark = f"{self.suite}, version {self.version}"
        return [replace(record, stored_in=mark) for record in self.records if record.run.cell in cells]

    def paired_with(self, records: list[Record], use: SuiteUse) -> list[Record]:
        """The records, and after them the stored ones that belong beside them, in the cells that they finished.

        Each of the user's gets ``paired``, and ``same_log`` if there is a stored log to compare it with.
        """
        stored = self.in_cells_of(record.run for record in records if _is_own_result(record))
        stored = [record for record in stored if use.paired or record.run.agent in use.borrowed]
        cells = {record.run.cell for record in stored}
        logs = {record.run.cell: record.log for record in stored if record.log}

        def checked(record: Record) -> Record:
            if not _is_own_result(record):
                return record
            cell = record.run.cell
            if cell in logs and record.log:
                record = replace(record, same_log=same_log(logs[cell], record.log))
            return replace(record, paired=cell in cells or bool(record.paired))

        return [*map(checked, records), *_renamed(stored, records)]


def stored_runs_for(source: object) -> StoredRuns | None:
    """Those of today's version of the suite, if ``source`` is the name of one that has any."""
    suite = str(source)
    if source not in SUITES or not path_of(suite).exists():
        return None
    content = json.loads(gzip.decompress(path_of(suite).read_bytes()))
    if content["version"] != version_of(load_config(suite)):
        return None
    return StoredRuns(suite, content["version"], [Record.from_json(record) for record in content["records"]])


def _is_own_result(record: Record) -> bool:
    return record.status != "missing" and record.stored_in is None


def _renamed(stored: list[Record], records: list[Record]) -> list[Record]:
    """A stored agent gives up its name to one of the user's that is another agent, or that ran the same cells."""
    own = [record.run for record in records if record.stored_in is None]
    specs = {run.agent: run.spec for run in own}
    slots = {run.slot for run in own}
    runs = [record.run for record in stored if record.run.agent in specs]
    clashing = {run.agent for run in runs if specs[run.agent] != run.spec or run.slot in slots}

    def renamed(run: Run) -> Run:
        return replace(run, agent=run.agent + STORED_MARK) if run.agent in clashing else run

    return [replace(record, run=renamed(record.run)) for record in stored]
