"""A run, and the record of how it went. Both are kept as JSON."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]
#: By module of the user's: its file, and a digest of that.
Code: TypeAlias = dict[str, list[str]]

#: By a configuration's ``task``, the function that does a run.
CALLS = {"policy": "agents.bench.jobs:simulate", "estimation": "agents.bench.estimation.job:estimate"}
FAILED = ("error", "timeout", "crashed")
STORED_MARK = " (stored)"


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True, kw_only=True)
class Run:
    """One agent on one log of one problem.

    Attributes:
        call: the function that does it, as ``module:name``.
        env, parameters: the arguments of ``gym.make``.
        size: the episodes in the log.
        agent: the name that reports give the agent.
        spec: its ``class`` and its arguments.
        source: a digest of the files that the parameters and the spec name.
        episodes: the rollouts that score the policy.
        copies: the size of a vector environment to play the task in.
        claims: whether to ask the agent what gain it claims.
        least_room: the least unit of a share, in standard deviations of the expert's return, if not the usual one.
    """

    call: str
    env: str
    parameters: Json
    size: int
    seed: int
    agent: str
    spec: Json
    source: str | None = None
    episodes: int
    copies: int | None = None
    family: str | None = None
    claims: bool | None = None
    least_room: float | None = None
    data_seed: int
    rollout_seed: int

    def to_json(self) -> Json:
        """A run's file is named by the digest of this, so a change here would do every finished run again."""
        return {name: value for name, value in vars(self).items() if value is not None or name == "source"}

    @property
    def key(self) -> str:
        return digest(self.to_json())

    @property
    def setting(self) -> str:
        return digest([self.env, self.parameters, self.size])

    @property
    def slot(self) -> tuple[str, int, str]:
        """Its place in the grid."""
        return self.setting, self.seed, self.agent

    @property
    def cell(self) -> str:
        """All that settles it but its agent. Runs of one cell have the same log and the same rollouts."""
        return replace(self, agent="", spec={}, source=None).key

    @property
    def task(self) -> str:
        return "estimation" if self.call == CALLS["estimation"] else "policy"


@dataclass(frozen=True, kw_only=True)
class Record:
    """How a run went.

    Attributes:
        status: ``"ok"``, one of ``FAILED``, or ``"missing"`` if the run has not finished.
        result: what the run's ``call`` measured.
        code: the user's modules that it loaded. Format 1 of a folder did not note them.
        command: the command line that does the run.
        stored_in: the suite and its version, if the package ships this record.
        paired: whether its cell has stored runs, where those were looked for.
        same_log: whether its log is that of those stored runs.
    """

    run: Run
    status: str
    result: Json = field(default_factory=dict)
    error: str | None = None
    traceback: str | None = None
    warnings: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    code: Code | None = None
    command: str | None = None
    stored_in: str | None = None
    paired: bool | None = None
    same_log: bool | None = None

    @classmethod
    def from_json(cls, content: Json) -> Record:
        """In a file, the result's entries lie beside the record's own."""
        names = {each.name for each in fields(cls)} - {"run"}
        own = {name: value for name, value in content.items() if name in names}
        result = {name: value for name, value in content.items() if name not in names and name != "run"}
        return cls(run=Run(**content["run"]), result=result, **own)

    def to_json(self) -> Json:
        own = {name: value for name, value in vars(self).items() if value is not None and name != "result"}
        return own | {"run": self.run.to_json()} | self.result

    @property
    def log(self) -> Json | None:
        """The fingerprint of its log."""
        return self.result.get("log")

    def columns(self) -> Json:
        """Its row in a table of runs, but for the figures."""
        run = self.run
        return {
            "env": run.env,
            "parameters": json.dumps(run.parameters, sort_keys=True),
            "size": run.size,
            "agent": run.agent,
            "seed": run.seed,
            "data_seed": run.data_seed,
            "family": run.family or run.env,
            "task": run.task,
            "status": self.status,
            "error": self.error,
            "warnings": "; ".join(self.warnings),
            "versions": json.dumps(self.versions, sort_keys=True),
            "command": self.command,
            "stored": self.stored_in is not None,
            "stored_in": self.stored_in,
            "paired": self.paired,
            "same_log": self.same_log,
        }
