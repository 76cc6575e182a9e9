"""SuperAgent's share of the gain in the cases that ``wide`` leaves out: other sizes, confidence, and short rules.

python benchmarks/default_study.py [CASE ...]
"""

import sys
from functools import partial

import numpy as np
from studying import make, over_datasets, share_of_gain

import agents
import confounded_envs as ce

MAZE = {"states": 30, "actions": 4, "horizon": 15, "levels": 2, "discrete_proxies": True}
HARD = {"levels": 2, "discrete_proxies": True, "proxy_accuracy": 0.72, "skill": 0.92}
FAMILIES = ("Maze", "Process", "Clinic")
#: The environment, its arguments, the episodes logged, the datasets, and the settings of each agent.
CASES = {
    "maze, 300": ("Maze", MAZE, 300, 20, [{}]),
    "maze, 3,000": ("Maze", MAZE, 3000, 12, [{}]),
    "hard mazes": ("Maze", HARD, 300, 40, [{}]),
    "trees, 3,000": ("Clinic", {"shape": "tree"}, 3000, 12, [{}]),
    "trees, 30,000": ("Clinic", {"shape": "tree"}, 30_000, 8, [{}]),
    "Process, 500": ("Process", {}, 500, 100, [{}]),
    "Process, many columns": ("Process", {"idle": 45, "horizon": 8}, 1000, 20, [{}]),
    "Process, 2,000": ("Process", {}, 2000, 10, [{}, {"confidence": 0.95}]),
    "Process, 8,000": ("Process", {}, 8000, 10, [{}]),
    "Maze, 2,000": ("Maze", {}, 2000, 20, [{}, {"confidence": 0.95}]),
    "Clinic, 3,000": ("Clinic", {}, 3000, 8, [{}, {"confidence": 0.95}]),
    "Dosing, 2,000": ("Dosing", {}, 2000, 3, [{}, {"depth": 3}]),
    "Investment, 4,000": ("Investment", {}, 4000, 3, [{}, {"depth": 3}]),
}


def shares(case: str, seed: int) -> list[float]:
    """Each of a family's datasets is of another problem."""
    name, arguments, episodes, _, settings = CASES[case]
    env = make(name, **arguments, **({"problem": 1000 + seed} if name in FAMILIES else {}))
    data, rollouts = ce.collect(env, episodes, seed), {"Clinic": 30_000, "Maze": 6000}.get(name, 2000)
    return [share_of_gain(agents.SuperAgent(**each).fit(data), env, rollouts, seed) for each in settings]


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        for settings, found in zip(CASES[case][4], over_datasets(partial(shares, case), CASES[case][3]).T, strict=True):
            losses = f"below 0 in {np.sum(found < 0)} of {len(found)}"
            print(f"{case} {settings}: mean {found.mean():.2f}, least {found.min():.2f}, {losses}", flush=True)
