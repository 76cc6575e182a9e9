"""Chooses the problems of the suites blessing and realism by their reference values, and stores those and wide's.

    python benchmarks/admit_problems.py blessing   # prints each block's lists, for suites/blessing.toml
    python benchmarks/admit_problems.py realism
    python benchmarks/admit_problems.py wide

Problems are tried in order, from 1,000 for reporting and from 0 for development, until a family has its number.
Each block of realism has one problem, and starts 20 later than the block before it. No learner is run.
"""

import dataclasses
import itertools
import json
import sys
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np
from planned_policy import PlannedPolicy

import confounded_envs as ce
from agents.bench.config import expand, load_config
from agents.bench.problems import FIRST_REPORTED
from agents.bench.records import Json
from agents.bench.reporting.results import LEAST_ROOM
from agents.bench.reporting.scorecard import MOST_WITHOUT_ADVICE, MOST_WITHOUT_MEMORY
from agents.bench.stored import FOLDER
from confounded_envs.envs.lasting import Lasting
from confounded_envs.oracles.policy_iteration import LookaheadPolicy, best_known_plan
from confounded_envs.oracles.viewpoints import SeesU, WholeHistory, tracker_for
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow

STORE = FOLDER / "references.json"
LEAST_STANDARD_ERRORS = 10  # The attainable gain, in standard errors of the suite's paired rollouts.
NOISE_EPISODES = 2000
#: Problems for reporting, in a family with a continuous U that persists, and in another.
LASTING_PROBLEMS = 15
OTHER_PROBLEMS = 8
DEVELOPMENT_PROBLEMS = 5
PROBLEMS_FOR_A_BLOCK = 20
LITTLE_TO_GAIN = "little to gain"
PLANNED_EPISODES = 5000


def share(values: ce.ReferenceValues, name: str) -> float:
    return (getattr(values, name).value - values.expert.value) / (values.super_policy.value - values.expert.value)


def is_lasting(env: gym.Env) -> bool:
    return isinstance(env.unwrapped.model, Lasting)


def least_gain(env: gym.Env, episodes: int, least_room: float = LEAST_ROOM) -> float:
    """It is clear of the noise of that many paired rollouts, and of the report's floor on the unit of a share."""
    if tracker_for(env.unwrapped.model):
        best = PlannedPolicy(best_known_plan(WholeHistory(env.unwrapped.model)))
    else:
        best = ce.optimal_policy(env)
    expert = rollout_returns(follow, env, NOISE_EPISODES, 0)
    gains = rollout_returns(best, env, NOISE_EPISODES, 0) - expert
    return float(max(LEAST_STANDARD_ERRORS * gains.std(ddof=1) / np.sqrt(episodes), least_room * expert.std()))


def suits_blessing(env: gym.Env, block: Json) -> bool:
    values = ce.reference_values(env)
    gain = values.super_policy.value - values.expert.value
    needs_advice = share(values, "without_advice") <= MOST_WITHOUT_ADVICE
    # Asked only of the families with a continuous U: a maze's moves give U away too soon.
    needs_memory = share(values, "without_memory") <= MOST_WITHOUT_MEMORY or not is_lasting(env)
    return needs_advice and needs_memory and gain >= least_gain(env, block["episodes"])


def suits_realism(env: gym.Env, block: Json) -> bool:
    """The best known super-policy's gain is a whole unit of a share, or where there is little to gain under half."""
    model = env.unwrapped.model
    plans = best_known_plan(WholeHistory(model)), LookaheadPolicy(SeesU(model))
    best, expert = (plan.returns(1, PLANNED_EPISODES).mean() for plan in plans)
    least_room = block["least_room"]
    if block["family"] == LITTLE_TO_GAIN:
        return best - expert < least_room / 2 * rollout_returns(follow, env, NOISE_EPISODES, 0).std()
    return best - expert >= least_gain(env, block["episodes"], least_room)


def admitted_from(block: Json, first: int, suits: Callable[[gym.Env, Json], bool] = suits_blessing) -> Iterator[int]:
    for problem in itertools.count(first):
        parameters = {**block.get("fixed", {}), "problem": problem}
        if suits(gym.make(block["id"], **parameters), block):
            store(block["id"], parameters)
            yield problem


def store(env_id: str, parameters: Json) -> None:
    values = dataclasses.asdict(ce.reference_values(gym.make(env_id, **parameters)))
    for value in filter(None, values.values()):
        value.update(value=round(value["value"], 6), stderr=round(value["stderr"], 6))
    entries = json.loads(STORE.read_text()) if STORE.exists() else []
    entries = [entry for entry in entries if (entry["env"], entry["parameters"]) != (env_id, parameters)]
    entries.append({"env": env_id, "parameters": parameters, **values})
    entries.sort(key=lambda entry: (entry["env"], entry["parameters"].get("problem", 0)))
    STORE.write_text("[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n")


def admit_to_blessing() -> None:
    blocks = load_config("blessing")["environments"]
    for block in blocks:
        count = LASTING_PROBLEMS if is_lasting(gym.make(block["id"])) else OTHER_PROBLEMS
        print(
            block["id"], "admitted =", list(itertools.islice(admitted_from(block, FIRST_REPORTED), count)), flush=True
        )
    for block in blocks:
        problems = list(itertools.islice(admitted_from(block, 0), DEVELOPMENT_PROBLEMS))
        print(block["id"], "development =", problems, flush=True)


def admit_to_realism() -> None:
    config = load_config("realism")
    blocks = [config | block for block in config["environments"]]
    for key, first in (("admitted", FIRST_REPORTED), ("development", 0)):
        for place, block in enumerate(blocks):
            problem = next(admitted_from(block, first + PROBLEMS_FOR_A_BLOCK * place, suits_realism))
            print(block["id"], block["family"], key, "=", [problem], flush=True)


def store_wide() -> None:
    runs = expand(load_config("wide"), {}, False, None)
    for env_id, parameters in dict.fromkeys((run.env, json.dumps(run.parameters)) for run in runs):
        store(env_id, json.loads(parameters))


if __name__ == "__main__":
    {"blessing": admit_to_blessing, "realism": admit_to_realism, "wide": store_wide}[sys.argv[1]]()
