"""What a worker does for one run."""

from __future__ import annotations

import copy
import inspect
import json
import random
import time
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.bench.config import Run, resolve
from confounded_envs.rollouts.evaluate import rollout_returns


def build(spec: Any, seed: int) -> Any:
    """Make ``{"class": name, **arguments}``. An argument of that form is made too, and ``seed`` is passed if taken."""
    if not (isinstance(spec, dict) and "class" in spec):
        return spec
    made = resolve(spec["class"])
    arguments = {name: build(value, seed) for name, value in spec.items() if name != "class"}
    if not (inspect.isclass(made) or inspect.isfunction(made)):
        return copy.deepcopy(made)
    taken = inspect.signature(made).parameters
    if inspect.isfunction(made) and next(iter(taken), None) == "history":
        return lambda history: made(history, **arguments)
    return made(**({"seed": seed} if "seed" in taken else {}) | arguments)


@lru_cache(maxsize=16)
def _environment(env_id: str, parameters: str) -> Any:
    """Kept between runs, and with it its oracle's solution."""
    return gym.make(env_id, **json.loads(parameters))


@lru_cache(maxsize=16)
def _random_value(env: Any, episodes: int, seed: int) -> float:
    count = int(env.action_space.n)
    return float(rollout_returns(lambda history: np.full((len(history), count), 1 / count), env, episodes, seed).mean())


def simulate(run: Run) -> dict[str, Any]:
    """Collect, fit and roll out. Every agent in a cell has the same two seeds."""
    env = _environment(run["env"], json.dumps(run["parameters"]))
    data = ce.collect(env, run["size"], run["data_seed"])
    random.seed(run["seed"])
    np.random.seed(run["seed"])  # noqa: NPY002  For agents that draw from the global generators.
    agent = build(run["spec"], run["seed"])
    started = time.perf_counter()
    if hasattr(agent, "fit"):
        agent.fit(data)
    seconds = time.perf_counter() - started
    score = ce.evaluate(agent, env, run["episodes"], run["rollout_seed"])
    figures = {name: value for name, value in vars(score).items() if name != "returns"}
    return {**figures, "random_value": _random_value(env, run["episodes"], run["rollout_seed"]), "fit_seconds": seconds}
