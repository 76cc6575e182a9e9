"""Choose the problems of the suite `estimators`, and store their policies and true values in the package.

python benchmarks/freeze_estimators.py [ID ...]

It prints each block's `admitted` list, with as many problems as the block has now. They are the first from 1,000 up
whose best policy clearly beats the expert. No estimator is run. A problem that is stored already stays as it is.
"""

import itertools
import sys
from collections import defaultdict

import gymnasium as gym
import numpy as np

from agents.bench.config import load_config
from agents.bench.estimation.policies import FrozenPolicy
from agents.bench.estimation.problems import FROZEN, build_policies, build_problem, file_name
from agents.bench.problems import FIRST_REPORTED
from agents.bench.records import Json
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow

LEAST_GAIN = 4.0  # In standard errors of the log's mean return.
SCREENING_LOGS = 4  # The screening's rollouts are worth this many logs.


def best_gain(env: gym.Env, policies: list[FrozenPolicy], size: int) -> float:
    """Over the expert, in standard errors of the mean return of ``size`` episodes."""
    expert, *returns = (rollout_returns(policy, env, SCREENING_LOGS * size, 0) for policy in (follow, *policies))
    return (max(map(np.mean, returns)) - expert.mean()) / (expert.std() / np.sqrt(size))


def admit(env_id: str, parameters: Json, size: int) -> bool:
    """Stores the problem if it is admitted."""
    path = FROZEN / file_name(env_id, parameters)
    if path.exists():
        return True
    policies = build_policies(env_id, parameters)
    gain = best_gain(gym.make(env_id, **parameters), policies, size)
    print(f"{env_id} {parameters}: a gain of {gain:.1f} standard errors", file=sys.stderr)
    if gain >= LEAST_GAIN:
        build_problem(env_id, parameters, policies).save(path)
    return gain >= LEAST_GAIN


def main(wanted: list[str]) -> None:
    suite = load_config("estimators")
    candidates = defaultdict(lambda: itertools.count(FIRST_REPORTED))  # Two blocks of one id share no problem.
    for block in suite["environments"]:
        if wanted and block["id"] not in wanted:
            continue
        size = min(block.get("sizes", suite["sizes"]))
        admitted = []
        while len(admitted) < len(block["admitted"]):
            problem = next(candidates[block["id"]])
            if admit(block["id"], {**block["fixed"], "problem": problem}, size):
                admitted.append(problem)
        print(f"{block['id']} {block['fixed']}: admitted = {admitted}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
