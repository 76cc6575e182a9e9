"""A run's environment and its log."""

from __future__ import annotations

import copy
from collections.abc import Callable

import gymnasium as gym

import confounded_envs as ce
from agents.bench.records import Run
from agents.bench.running.seeding import seed_globals
from agents.bench.running.sharing import once
from agents.bench.running.user_code import named_files
from confounded_envs.support import Array


def task_for(run: Run) -> gym.Env:
    """One new copy of the run's task. Each use needs its own, as a wrapper may keep running statistics."""
    return gym.make(run.env, **copy.deepcopy(run.parameters))


def environment_for(run: Run, make: Callable[[Run], gym.Env] = task_for) -> gym.Env | gym.vector.VectorEnv:
    """The run's task, or a vector of its ``copies``.

    Each copy of a user's task is made anew. A deep copy would share its functions with the original, and an expert
    that reads its own task would then advise every copy about the first. Our tasks have no such functions, and some
    take long to make.
    """
    copies = run.copies or 1
    if copies == 1:
        return make(run)
    if run.env in ce.ENV_IDS:
        first = make(run)
        return gym.vector.SyncVectorEnv([lambda: copy.deepcopy(first)] * copies)
    return gym.vector.SyncVectorEnv([lambda: make(run)] * copies)


def task_key(run: Run) -> list[object]:
    """What settles the run's environment, as part of a key for :func:`once`."""
    return [run.env, run.parameters, named_files(run.parameters), run.copies or 1]


def log_for(run: Run) -> ce.Dataset:
    """The log of the run's cell. It is collected once for all agents, and each gets a copy of its own."""

    def collect() -> ce.Dataset:
        seed_globals(run.seed)
        return ce.collect(environment_for(run), run.size, run.data_seed)

    key = ["log", task_key(run), run.size, run.seed, run.data_seed]
    return once(key, collect).replace()  # That makes its arrays read-only again.


def sums_to_come(values: Array, data: ce.Dataset, discount: float = 1.0) -> Array:
    """For each row of a log, the discounted sum of ``values`` from there to the end of its episode."""
    sums = values.copy()
    for t in range(data.lengths.max() - 1, 0, -1):
        rows = data.rows_at(t)
        sums[rows - 1] += discount * sums[rows]
    return sums
