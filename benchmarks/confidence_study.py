"""What ``confidence=0.95`` keeps of the possible gain on ConfoundedClinic-v0, a problem for each dataset.

python benchmarks/confidence_study.py [DATASETS]
"""

import sys
from functools import partial

from studying import make, over_datasets

import agents
import confounded_envs as ce


def share(columns: int, seed: int) -> float:
    env = make("Clinic", columns=columns, problem=seed)
    agent = agents.SuperAgent(confidence=0.95).fit(ce.collect(env, 3000, seed))
    policies = agents.FollowRecommendation(), agent, ce.optimal_policy(env)
    expert, own, best = (ce.evaluate(policy, env, 20_000, 10**6 + seed).value for policy in policies)
    return (own - expert) / (best - expert)


if __name__ == "__main__":
    for columns in (20, 60):
        shares = over_datasets(partial(share, columns), int(sys.argv[1]) if sys.argv[1:] else 20)
        print(f"{columns} columns: keeps {shares.mean():.2f} of the gain, and {shares.min():.2f} at worst")
