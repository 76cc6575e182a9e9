"""Records of runs, written by hand."""

from agents.bench.records import CALLS, Record, Run


def run_of(agent="A", problem=0, size=100, seed=0, env="E", task="policy", family=None):
    cell = {"env": env, "parameters": {"problem": problem}, "size": size, "seed": seed, "family": family}
    return Run(call=CALLS[task], **cell, agent=agent, spec={}, episodes=100, data_seed=0, rollout_seed=0)


def record(agent="A", problem=0, gain=0.0, size=100, seed=0, env="E", **changes):
    """The expert earns 5 and chance 1. At most 2 can be gained."""
    figures = {"value": 5 + gain, "behavior_value": 5, "random_value": 1, "reference_value": 8, "possible_gain": 2}
    result = {"stderr": 0.1, "gain_stderr": 0.01, **figures, **changes}
    return Record(run=run_of(agent, problem, size, seed, env), status="ok", result=result)


def failure(**place):
    return Record(run=run_of(**place), status="error", error="ValueError: no")
