"""What a worker does for one run."""

from __future__ import annotations

import contextlib
import json
import time
from functools import lru_cache, partial
from typing import Any

import numpy as np

import confounded_envs as ce
from agents.bench.config import Run
from agents.bench.log_fingerprint import fingerprint_of
from agents.bench.logs import environment_for, log_for
from agents.bench.seeding import GlobalSeed
from agents.bench.specs import build, resolve, specs_in
from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow
from confounded_envs.rollouts.sb3 import is_model
from confounded_envs.support import Array
from confounded_envs.wrappers.layers import stated


def _environment(env_id: str, parameters: str, copies: int = 1) -> Any:
    return environment_for({"env": env_id, "parameters": json.loads(parameters), "copies": copies})


def _uniform(count: int, history: ce.History) -> Array:
    allowed = np.ones((len(history), count)) if history.allowed is None else history.allowed
    return allowed / allowed.sum(axis=1, keepdims=True)


@lru_cache(maxsize=16)
def _references(env_id: str, parameters: str, copies: int, episodes: int, seed: int) -> tuple[Array, dict[str, Any]]:
    """The expert's returns on this noise, and the figures that every agent of a setting shares."""
    single = _environment(env_id, parameters)
    expert, chance = (
        rollout_returns(policy, _environment(env_id, parameters, copies), episodes, seed)
        for policy in (follow, partial(_uniform, int(single.action_space.n)))
    )
    room = next((most - expert.mean() for most in stated(single, "most_possible")), None)
    for best in (ce.oracle_value, ce.optimal_value):
        with contextlib.suppress(ce.NoExactValue):
            room = best(single) - ce.behavior_value(single)
    if room is None and isinstance(single.unwrapped, ConfoundedTask):
        flawless = _environment(env_id, json.dumps({**json.loads(parameters), "skill": 1}), copies)
        room = rollout_returns(follow, flawless, episodes, seed).mean() - expert.mean()
    return expert, {"random_value": chance.mean(), "behavior_value": expert.mean(), "possible_gain": room}


def _is_policy(thing: Any) -> bool:
    return hasattr(thing, "act") or callable(thing) or is_model(thing) or isinstance(thing, ce.Privileged)


def simulate(run: Run) -> dict[str, Any]:
    """Collect, fit and roll out. Every agent in a cell has the same two seeds."""
    GlobalSeed.set(0)  # Whatever is drawn on import must not depend on which run comes first.
    for spec in specs_in(run["spec"]):
        resolve(spec["class"])
    task = run["env"], json.dumps(run["parameters"])
    copies = run.get("copies", 1)
    data = log_for(run)
    log = fingerprint_of(data)

    GlobalSeed.set(run["seed"])
    agent = build(run["spec"], run["seed"])
    started = time.perf_counter()
    if hasattr(agent, "fit") and _is_policy(fitted := agent.fit(data)):
        agent = fitted
    seconds = time.perf_counter() - started

    rollouts = run["episodes"], run["rollout_seed"]
    figures = dict(vars(ce.evaluate(agent, _environment(*task, copies), *rollouts)))
    expert, shared = _references(*task, copies, *rollouts)
    gains = figures.pop("returns") - expert
    gain_stderr = gains.std(ddof=1) / np.sqrt(len(gains))
    return {**figures, **shared, "gain_stderr": gain_stderr, "fit_seconds": seconds, "log": log}
