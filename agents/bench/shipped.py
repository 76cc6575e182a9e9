"""The files of published results that the package ships."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).with_name("published")


def problem_key(entry: Mapping[str, Any]) -> tuple[str, str]:
    """The problem of a run, or of an entry in one of the files."""
    return entry["env"], json.dumps(entry["parameters"], sort_keys=True)


def shipped_facts(kind: str, run: Mapping[str, Any]) -> dict[str, Any] | None:
    """What ``references.json`` or ``challenges.json`` says of the run's problem, if anything."""
    return _by_problem(FOLDER / f"{kind}.json").get(problem_key(run))


@cache
def _by_problem(path: Path) -> dict[tuple[str, str], dict[str, Any]]:
    entries = json.loads(path.read_text(encoding="utf-8")) if path.exists() else []
    return {
        problem_key(entry): {name: fact for name, fact in entry.items() if name not in ("env", "parameters")}
        for entry in entries
    }
