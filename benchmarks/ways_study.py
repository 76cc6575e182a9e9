"""Identification without proxies: the share of the best super-policy's gain, and the coverage of the gain's interval.

    python benchmarks/ways_study.py [DATASETS]

A trial has about 6,000 logged rows and 2,000 randomised ones, whose chances are estimated.
"""

import sys
from functools import partial

import numpy as np
from studying import make, over_datasets

import agents
import confounded_envs as ce

CASES = {
    "randomised rows, advice recorded": ("Mediator", {}, 8000),
    "randomised rows, advice recorded, 3 actions": ("Mediator", {"actions": 3}, 8000),
    "randomised rows, advice not recorded": ("Mediator", {}, 8000),
    "instrument": ("Instrument", {}, 20_000),
    "weak instrument": ("Instrument", {"strength": 0.02}, 5000),
    "mediator": ("Mediator", {}, 8000),
    "mediator, 3 actions": ("Mediator", {"actions": 3}, 8000),
}


def log(case: str, seed: int) -> ce.Dataset:
    name, arguments, episodes = CASES[case]
    if not case.startswith("randomised"):
        return ce.collect(make(name, **arguments), episodes, seed)
    data = ce.collect(make(name, **arguments), episodes, seed, randomize=0.25)
    advice = None if "not recorded" in case else data.recommendation
    return ce.Dataset(data.observation, data.action, data.reward, recommendation=advice, randomized=data.randomized)


def trial(case: str, seed: int) -> tuple[float, bool, float]:
    env, data = make(CASES[case][0], **CASES[case][1]), log(case, seed)
    agent = agents.SuperAgent().fit(data)
    own, best = (ce.evaluate(each, env, 50_000, 10**6 + seed).value for each in (agent, ce.optimal_policy(env)))
    room = ce.optimal_value(env) - ce.behavior_value(env)
    gain = 0.0 if (agent.predict(data) == data.recommendation).all() else room - (best - own)
    # A policy that never overrides has nothing to cover, so the weak instrument is asked about the best one.
    asked, truth = (ce.optimal_policy(env), room) if "weak" in case else (agent, gain)
    interval = agents.estimate_value(asked, data, common=False).versus_behavior
    return gain / room, interval.low <= truth <= interval.high, interval.high - interval.low


if __name__ == "__main__":
    for case, (name, arguments, _) in CASES.items():
        share, covered, width = over_datasets(partial(trial, case), int(sys.argv[1]) if sys.argv[1:] else 50).T
        env = make(name, **arguments)
        common = (ce.optimal_value(env, False) - ce.behavior_value(env)) / (
            ce.optimal_value(env) - ce.behavior_value(env)
        )
        print(
            f"{case}: share {share.mean():.3f} (the common optimum has {common:.2f}), covers {covered.mean():.0%} of "
            f"{len(share)}, median width {np.median(width):.2f}",
            flush=True,
        )
