"""Is a second log worth more from the learned policy, or from the expert?

python benchmarks/refit_study.py [DATASETS]
"""

import sys
from functools import partial

import numpy as np
from studying import make, over_datasets

import agents
import confounded_envs as ce

EPISODES = 500
ROLLOUTS = 2000
RANDOM_SHARE = 0.1


def shares(family: str, seed: int) -> list[float]:
    """From the first log, with as many of the policy's own episodes, and with as many more of the expert's."""
    if family == "Process":
        env = make("Process", problem=1000 + seed)
        best = ce.optimal_value(env)
    else:
        env = make("Dosing", persistence=0.8)
        best = ce.oracle_value(env)
    log = ce.collect(env, EPISODES, seed)
    first = agents.SuperAgent().fit(log)
    own = ce.collect(env, EPISODES, 10**5 + seed, policy=first, randomize=RANDOM_SHARE)
    more = ce.collect(env, EPISODES, 10**5 + seed)
    refits = [agents.SuperAgent().fit(ce.Dataset.concatenate([log, later])) for later in (own, more)]
    policies = [agents.FollowRecommendation(), first, *refits]
    expert, *values = (ce.evaluate(policy, env, ROLLOUTS, 10**6 + seed).value for policy in policies)
    return [(value - expert) / (best - ce.behavior_value(env)) for value in values]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 6
    for family in ("Process", "Dosing"):
        found = over_datasets(partial(shares, family), count)
        errors = found.std(axis=0, ddof=1) / np.sqrt(count)
        print(family, *(f"{mean:.2f} ± {error:.2f}" for mean, error in zip(found.mean(axis=0), errors, strict=True)))
