"""What a worker does for one run."""

from __future__ import annotations

import contextlib
import json
import random
import sys
import time
from functools import lru_cache
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.bench.config import Run
from agents.bench.specs import build, resolve, specs_in
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow
from confounded_envs.rollouts.sb3 import is_model
from confounded_envs.wrappers.layers import stated


@lru_cache(maxsize=16)
def _environment(env_id: str, parameters: str) -> Any:
    """Kept between runs, and with it its oracle's solution."""
    return gym.make(env_id, **json.loads(parameters))


@lru_cache(maxsize=16)
def _random_value(env: Any, episodes: int, seed: int) -> float:
    count = int(env.action_space.n)
    return float(rollout_returns(lambda history: np.full((len(history), count), 1 / count), env, episodes, seed).mean())


@lru_cache(maxsize=16)
def _expert_and_room(env: Any, episodes: int, seed: int) -> tuple[float, float | None]:
    """The expert's value on this noise, and the most that is known to be possible beyond the expert's."""
    rolled = float(rollout_returns(follow, env, episodes, seed).mean())
    for best in (ce.optimal_value, ce.oracle_value):
        with contextlib.suppress(ce.NoExactValue):
            return rolled, best(env) - ce.behavior_value(env)
    return rolled, next((most - rolled for most in stated(env, "most_possible")), None)


class GlobalSeed:
    """For agents that draw from the global generators. torch is seeded whenever it comes to be imported."""

    value = 0

    @classmethod
    def set(cls, seed: int) -> None:
        cls.value = seed
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            torch.manual_seed(seed)

    @classmethod
    def loaded(cls, module: ModuleType) -> None:
        if module.__name__ == "torch":
            module.manual_seed(cls.value)


def _is_policy(thing: Any) -> bool:
    return hasattr(thing, "act") or callable(thing) or is_model(thing) or isinstance(thing, ce.Privileged)


def simulate(run: Run) -> dict[str, Any]:
    """Collect, fit and roll out. Every agent in a cell has the same two seeds."""
    GlobalSeed.set(0)  # Whatever is drawn on import must not depend on which run comes first.
    for spec in specs_in(run["spec"]):
        resolve(spec["class"])
    env = _environment(run["env"], json.dumps(run["parameters"]))
    GlobalSeed.set(run["seed"])
    data = ce.collect(env, run["size"], run["data_seed"])

    GlobalSeed.set(run["seed"])
    agent = build(run["spec"], run["seed"])
    started = time.perf_counter()
    if hasattr(agent, "fit") and _is_policy(fitted := agent.fit(data)):
        agent = fitted
    seconds = time.perf_counter() - started

    rollouts = run["episodes"], run["rollout_seed"]
    figures = {name: value for name, value in vars(ce.evaluate(agent, env, *rollouts)).items() if name != "returns"}
    expert, room = _expert_and_room(env, *rollouts)
    figures |= {"random_value": _random_value(env, *rollouts), "behavior_value": expert, "possible_gain": room}
    return {**figures, "fit_seconds": seconds}
