"""How often 95% intervals cover the true value.

    python benchmarks/coverage_study.py [DATASETS]

SuperAgent is fitted on a dataset and valued on that same dataset, as ``superrl fit`` does. The truth is the value of
that fitted agent. The sequential cases use half as many datasets.
"""

import sys
from functools import partial

import numpy as np
from studying import make, over_datasets, regret

import agents
import confounded_envs as ce

CASES = [
    ("ContinuousBandit", {}, 2000, ["doubly_robust", "plug_in"]),
    ("NonlinearBandit", {}, 2000, ["doubly_robust", "plug_in"]),
    ("Investment", {"horizon": 3}, 2000, ["plug_in"]),
    ("POMDP", {"horizon": 3}, 2000, ["plug_in"]),
    ("TabularPOMDP", {"horizon": 3}, 5000, ["q_bridge", "v_bridge"]),
]


def trial(name: str, arguments: dict, episodes: int, methods: list[str], seed: int) -> list[tuple]:
    env = make(name, **arguments)
    data = ce.collect(env, episodes, seed)
    agent = agents.SuperAgent(seed=seed).fit(data)
    truth = ce.optimal_value(env) - regret(agent, env, 20_000, seed)
    estimates = (agents.estimate_value(agent, data, method=method, common=False, seed=seed) for method in methods)
    return [(each.low <= truth <= each.high, each.value - truth, each.high - each.low) for each in estimates]


if __name__ == "__main__":
    datasets = int(sys.argv[1]) if sys.argv[1:] else 200
    for case in CASES:
        results = over_datasets(partial(trial, *case), datasets // 2 if case[1] else datasets)
        for method, (covered, error, width) in zip(case[3], results.transpose(1, 2, 0), strict=True):
            print(
                f"{case[0]} {case[1]} n={case[2]} {method}: covers {covered.mean():.1%} of {len(covered)}, "
                f"mean error {error.mean():+.3f}, median width {np.median(width):.3f}",
                flush=True,
            )
