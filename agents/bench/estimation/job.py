"""What a worker does for one run of an estimator."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from agents.bench.cells.fingerprint import fingerprint_of
from agents.bench.cells.logs import log_for, task_key
from agents.bench.estimation.answers import Answer, ask_estimator
from agents.bench.estimation.problems import FROZEN, FrozenProblem, build_problem, file_name
from agents.bench.records import Json, Run
from agents.bench.running.seeding import seed_globals
from agents.bench.running.sharing import once
from agents.bench.specs import build


@dataclass(frozen=True, kw_only=True)
class EstimatorResult:
    """Each list has an entry for each of the problem's policies. The report scores the answers."""

    answers: list[Answer]
    kinds: list[str]
    true_values: list[float]
    true_stderrs: list[float]
    behavior_value: float
    fit_seconds: float
    log: Json


def problem_for(run: Run) -> FrozenProblem:
    """One that the package does not ship is built once for all estimators."""
    path = FROZEN / file_name(run.env, run.parameters)
    if path.exists():
        return FrozenProblem.load(path)
    return once(["problem", task_key(run)], lambda: build_problem(run.env, run.parameters))


def estimate(run: Run) -> Callable[[], EstimatorResult]:
    """Do the work that a cell's estimators share, and return the estimator's own part, which the time limit is for."""
    problem = problem_for(run)
    kinds = [policy.kind for policy in problem.policies]
    data = log_for(run)
    log = fingerprint_of(data)

    def fit_and_estimate() -> EstimatorResult:
        seed_globals(run.seed)
        estimator = build(run.spec, run.seed)
        started = time.perf_counter()
        answers = ask_estimator(estimator, data, problem.policies)
        return EstimatorResult(
            answers=answers,
            kinds=kinds,
            true_values=problem.values,
            true_stderrs=problem.stderrs,
            behavior_value=problem.expert_value,
            fit_seconds=time.perf_counter() - started,
            log=log,
        )

    return fit_and_estimate
