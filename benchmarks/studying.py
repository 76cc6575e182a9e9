"""What the statistical studies share."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

import agents
import confounded_envs as ce


@cache
def make(name: str, **arguments: Any) -> gym.Env:
    return gym.make(f"Confounded{name}-v0", **arguments)


def regret(agent: Any, env: gym.Env, episodes: int, seed: int) -> float:
    """The gap to the best super-policy. Both meet the same noise, so even a small gap is measured well."""
    best, own = (ce.evaluate(policy, env, episodes, 10**6 + seed).value for policy in (ce.optimal_policy(env), agent))
    return best - own


def share_of_gain(agent: Any, env: gym.Env, episodes: int, seed: int) -> float:
    """0 for the expert, and 1 for the best super-policy."""
    own, expert = (
        ce.evaluate(each, env, episodes, 10**6 + seed).value for each in (agent, agents.FollowRecommendation())
    )
    return (own - expert) / (ce.optimal_value(env) - ce.behavior_value(env))


def quietly(job: Callable[[int], Any], seed: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=ce.DataWarning):
        return job(seed)


def over_datasets(job: Callable[[int], Any], count: int, first: int = 1000) -> np.ndarray:
    """``job(seed)`` on every core. Seeds and problems below 1,000 are for development, so these start there."""
    return np.array(
        Parallel(n_jobs=-1)(delayed(quietly)(job, seed) for seed in range(first, first + count)), dtype=float
    )
