import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import agents
import confounded_envs as ce

ROOT = Path(__file__).parent.parent


def make(name, **arguments):
    return gym.make(f"Confounded{name}-v0", **arguments)


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project; put it in ../shared/data")
    return path


def no_warnings():
    return warnings.catch_warnings(action="error", category=ce.DataWarning)


def excess_regret(agent, env, episodes=20_000):
    """The gap to the best super-policy, on shared noise."""
    return ce.evaluate(ce.optimal_policy(env), env, episodes, 0).value - ce.evaluate(agent, env, episodes, 0).value


def random_tables(rng, states, actions, extra_levels=0):
    """A well-conditioned finite POMDP."""

    def rows(count, size, diagonal):
        table = rng.dirichlet(np.full(size, 3.0), count)
        return (1 - diagonal) * table + diagonal * np.eye(count, size)

    return {
        "start": rng.dirichlet(np.full(states, 8.0)),
        "transition": [rows(states, states, 0.6)[rng.permutation(states)] for _ in range(actions)],
        "reward": rng.normal(size=(states, actions)),
        "observation": rows(states, states, 0.6),
        "behavior": rows(states, actions, 0),
        "reward_proxy": rows(states, states + extra_levels, 0.7),
        "initial_proxy": rows(states, states, 0.7),
    }


def random_history_policy(rng, actions):
    """A random policy that depends on everything that it has seen."""
    weights = rng.normal(size=(40, actions))

    def policy(history):
        seen = np.hstack([history.observations[..., 0], history.recommendations, history.actions])
        odds = np.exp(2 * np.sin(1 + 3 * seen @ weights[: seen.shape[1]]))
        return odds / odds.sum(axis=1, keepdims=True)

    return policy


WSC_STATE = ["female", "white", "black", "hisp", "asian", "married", "age", "income", *(f"college{x}" for x in "SMD")]
ROLES = {"state": ["age", "ward"], "action": "arm", "reward": "outcome", "z": ["score"], "w": ["lab"]}


def clinic(n=600, seed=0, skill=0.3, proxy=1.0):
    """A table in which "drug" helps where U > 0. The expert picks the better arm with probability ``skill``."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(n)
    drug = (u > 0) == (rng.random(n) < skill)
    return pd.DataFrame(
        {
            "age": rng.normal(60, 10, n).round(1),
            "ward": rng.choice(["Zürich", "north", "south"], n),
            "score": (proxy * u + 0.5 * rng.standard_normal(n)).round(4),
            "lab": (proxy * u + 0.5 * rng.standard_normal(n)).round(4),
            "arm": np.where(drug, "drug", "watch"),
            "outcome": (u * (drug - 0.5) * 2 + 0.3 * rng.standard_normal(n)).round(4),
        }
    )


def read(frame, **changes):
    return ce.Dataset.from_table(frame, **{**ROLES, **changes})


def assert_same_numbers(data, expected):
    for name in ("observation", "action", "reward", "z", "w", "lengths"):
        assert np.array_equal(getattr(data, name), getattr(expected, name)), name
    assert data.schema.labels == expected.schema.labels


def true_gain(policy, env, episodes=40_000):
    """Over the expert, on shared noise."""
    own, expert = (ce.evaluate(each, env, episodes, 0).value for each in (policy, agents.FollowRecommendation()))
    return own - expert


def gain_share(policy, env, episodes=40_000):
    return true_gain(policy, env, episodes) / true_gain(ce.optimal_policy(env), env, episodes)
