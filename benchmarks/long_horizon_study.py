"""SuperAgent against good experts over many steps, beside imitation and the strong baselines.

    python benchmarks/long_horizon_study.py [DATASETS]

Each figure is a mean value over the datasets, by rollouts on shared noise.
"""

import sys
from functools import partial

import gymnasium as gym
from studying import make, over_datasets

import agents
import confounded_envs as ce

#: The environment, its arguments, the episodes logged and those rolled out.
CASES = [
    ("Sepsis", {}, 4000, 10_000),
    ("Sepsis", {"skill": 0.7}, 4000, 10_000),
    ("CartPole", {}, 1000, 600),
    ("Dosing", {}, 2000, 2000),
    ("Dosing", {"bias": 0}, 2000, 2000),
    ("Dosing", {"persistence": 0.5}, 2000, 2000),
    ("Dosing", {"persistence": 0.8}, 2000, 2000),
]
AGENTS = [agents.FollowRecommendation, agents.BehaviorCloning, agents.ConservativeFQI, agents.SuperAgent]


def values(name: str, arguments: dict, logged: int, rollouts: int, seed: int) -> list[float]:
    data = ce.collect(make(name, **arguments), logged, seed)
    env = gym.make_vec("ConfoundedCartPole-v0", 300) if name == "CartPole" else make(name, **arguments)
    return [ce.evaluate(agent().fit(data), env, rollouts, 10**6 + seed).value for agent in AGENTS]


def known(solve, env: gym.Env) -> str:
    try:
        return f"{solve(env):.3f}"
    except ce.NoExactValue:
        return "unknown"


if __name__ == "__main__":
    for case in CASES:
        results = over_datasets(partial(values, *case), int(sys.argv[1]) if sys.argv[1:] else 4)
        env = make(case[0], **case[1])
        figures = ", ".join(
            f"{agent.__name__} {mean:.3f}" for agent, mean in zip(AGENTS, results.mean(axis=0), strict=True)
        )
        limits = f"best super-policy {known(ce.optimal_value, env)}, oracle {known(ce.oracle_value, env)}"
        print(f"{case[0]} {case[1]}: {figures} (at worst {results[:, -1].min():.3f}); {limits}", flush=True)
