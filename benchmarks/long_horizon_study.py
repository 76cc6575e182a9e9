"""SuperAgent against good experts over many steps, beside imitation and the strong baselines.

    python benchmarks/long_horizon_study.py [DATASETS] [--store]

Each figure is a mean value over the datasets, by rollouts on shared noise.
"""

from functools import partial

import click
import gymnasium as gym
import pandas as pd
from studying import make, over_datasets, store, store_option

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


def known(solve, env: gym.Env) -> float | None:
    try:
        return solve(env)
    except ce.NoExactValue:
        return None


@click.command()
@click.argument("datasets", default=2)
@store_option
def main(datasets: int, is_stored: bool) -> None:
    rows = []
    for name, arguments, logged, rollouts in CASES:
        means = over_datasets(partial(values, name, arguments, logged, rollouts), datasets).mean(axis=0)
        row = {"environment": ", ".join([name, *(f"{key}={value}" for key, value in arguments.items())])}
        row |= {"episodes": logged} | {agent.__name__: mean for agent, mean in zip(AGENTS, means, strict=True)}
        rows.append(row | {"oracle": known(ce.oracle_value, make(name, **arguments))})
    print(pd.DataFrame(rows).round(3).to_string(index=False))
    if is_stored:
        store("long_horizons", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
