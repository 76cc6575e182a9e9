"""How often 95% intervals cover the true value, and the true gain over the expert.

    python benchmarks/coverage_study.py [DATASETS] [ENVIRONMENT ...]

SuperAgent is fitted on a dataset and valued on that same dataset, as ``superrl fit`` does. The truth is that of the
fitted agent: exact, or by rollouts on the same noise as the expert's. Each of Clinic's datasets is of another problem.
"""

import sys
from functools import partial

import gymnasium as gym
import numpy as np
from studying import over_datasets

import agents
import confounded_envs as ce

#: The environment, its arguments, the episodes and the methods.
CASES = [
    ("Clinic", {}, 3000, ["auto"]),
    ("Clinic", {"binary": True}, 3000, ["auto"]),
    ("Clinic", {"curved": True}, 3000, ["auto"]),
    ("Clinic", {"curved": True, "actions": 3}, 3000, ["auto"]),
    ("ContinuousBandit", {}, 2000, ["auto", "plug_in"]),
    ("NonlinearBandit", {}, 2000, ["auto"]),
    ("Investment", {"horizon": 3}, 2000, ["auto"]),
    ("POMDP", {"horizon": 3}, 2000, ["auto"]),
    ("TabularPOMDP", {"horizon": 3}, 5000, ["auto"]),
]


def true_value(policy: object, env: gym.Env, seed: int) -> float:
    try:
        return ce.exact_value(policy, env)
    except ce.NoExactValue:
        return ce.evaluate(policy, env, 60_000, 10**6 + seed).value


def trial(name: str, arguments: dict, episodes: int, methods: list[str], seed: int) -> list[tuple]:
    env = gym.make(f"Confounded{name}-v0", **arguments, **({"problem": seed} if name == "Clinic" else {}))
    data = ce.collect(env, episodes, seed)
    agent = agents.SuperAgent(seed=seed).fit(data)
    own, expert = (true_value(each, env, seed) for each in (agent, agents.FollowRecommendation()))
    gain, found = own - expert, []
    truth = gain + (expert if name == "Clinic" else ce.behavior_value(env))
    for method in methods:
        value = agents.estimate_value(agent, data, method=method, common=False, seed=seed)
        versus = value.versus_behavior
        found.append(
            (
                value.low <= truth <= value.high,
                versus.low <= gain <= versus.high,
                value.value - truth,
                value.high - value.low,
            )
        )
    return found


if __name__ == "__main__":
    for case in CASES:
        if sys.argv[2:] and case[0] not in sys.argv[2:]:
            continue
        results = over_datasets(partial(trial, *case), int(sys.argv[1]) if sys.argv[1:] else 100)
        for method, (value, gain, error, width) in zip(case[3], results.transpose(1, 2, 0), strict=True):
            print(
                f"{case[0]} {case[1]} n={case[2]} {method}: covers the value {value.mean():.0%} and the gain "
                f"{gain.mean():.0%} of {len(value)}, mean error {error.mean():+.3f}, median width "
                f"{np.median(width):.3f}",
                flush=True,
            )
