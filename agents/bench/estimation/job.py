"""What a worker does for one run of an estimation benchmark."""

from __future__ import annotations

import time
from dataclasses import asdict
from typing import Any

from agents.bench.config import Run
from agents.bench.estimation.answers import ask_entrant
from agents.bench.estimation.problems import FROZEN, Problem, build_problem, file_name
from agents.bench.log_fingerprint import fingerprint_of
from agents.bench.logs import log_for, task_key
from agents.bench.seeding import GlobalSeed
from agents.bench.sharing import once
from agents.bench.specs import build, resolve, specs_in


def problem_for(run: Run) -> Problem:
    """One that is not frozen is built once for all entrants."""
    path = FROZEN / file_name(run["env"], run["parameters"])
    if path.exists():
        return Problem.load(path)
    return once(["problem", task_key(run)], lambda: build_problem(run["env"], run["parameters"]))


def estimate(run: Run) -> dict[str, Any]:
    """The entrant gets the log and the policies, and nothing else. Its answers are kept, and scored by the report."""
    GlobalSeed.set(0)  # Whatever is drawn on import must not depend on which run comes first.
    for spec in specs_in(run["spec"]):
        resolve(spec["class"])
    problem = problem_for(run)
    kinds = [policy.kind for policy in problem.policies]
    data = log_for(run)
    log = fingerprint_of(data)

    GlobalSeed.set(run["seed"])
    entrant = build(run["spec"], run["seed"])
    started = time.perf_counter()
    answers = ask_entrant(entrant, data, problem.policies)
    return {
        "fit_seconds": time.perf_counter() - started,
        "answers": [asdict(answer) for answer in answers],
        "kinds": kinds,
        "true_values": problem.values,
        "true_stderrs": problem.stderrs,
        "behavior_value": problem.expert_value,
        "log": log,
    }
