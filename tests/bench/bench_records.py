"""Records of runs, written by hand."""


def record(agent="A", problem=0, gain=0.0, size=100, seed=0, env="E", **changes):
    """The expert earns 5 and chance 1. At most 2 can be gained."""
    run = {"call": "agents.bench.jobs:simulate", "env": env, "parameters": {"problem": problem}, "size": size}
    run |= {"agent": agent, "spec": {}, "seed": seed, "episodes": 100, "data_seed": 0, "rollout_seed": 0}
    figures = {"value": 5 + gain, "behavior_value": 5, "random_value": 1, "reference_value": 8, "possible_gain": 2}
    return {"run": run, "status": "ok", "stderr": 0.1, "gain_stderr": 0.01, **figures, **changes}


def failure(**place):
    return {"run": record(**place)["run"], "status": "error", "error": "ValueError: no"}
