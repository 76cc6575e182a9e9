"""The search behind the defaults of RecurrentCloning, CQL and IQL: one setting each, from development problems.

    python benchmarks/rival_tuning.py

A setting's score is its mean gain over the expert, in standard deviations of the expert's return. Settings that act
only at decision time share a fit.
"""

import itertools
import time
from collections.abc import Iterator

import pandas as pd
import torch
from studying import make

import confounded_envs as ce
from agents.bench import rivals
from confounded_envs.rollouts.policy import follow

SIZES = (500, 2000)  # The problems take these in turn.
ROLLOUTS = 1000
FAINT_MAZE = {"persistence": 0.9, "discrete_proxies": False, "proxy_noise": 2}
PROBLEMS = [
    *((family, {"problem": k}) for k in range(3) for family in ("Trading", "Driving", "Stimulation")),
    ("Maze", {"problem": 0, **FAINT_MAZE}),
    ("Maze", {"problem": 1, **FAINT_MAZE}),
    ("Clinic", {"problem": 0, "columns": 10, "proxy_noise": 2}),
]
TRUST = [0, 0.25, 0.5, 1, 2]
#: For each agent, the grid of settings for training, and the grid for deciding.
GRIDS = {
    "RecurrentCloning": ({}, {"trust": TRUST}),
    "CQL": ({"alpha": [0.3, 1, 4], "discount": [0.9]}, {"trust": TRUST}),
    "IQL": ({"expectile": [0.7], "discount": [0.5, 0.9]}, {"beta": [0.3, 1, 3], "trust": TRUST[1:]}),
}


def combinations(grid: dict[str, list[float]]) -> list[dict[str, float]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def scored_settings(family: str, parameters: dict[str, object], size: int) -> Iterator[dict[str, object]]:
    env = make(family, **parameters)
    data = ce.collect(env, size, seed=0)
    expert = ce.evaluate(follow, env, ROLLOUTS, seed=1)
    for name, (training_grid, deciding_grid) in GRIDS.items():
        for training in combinations(training_grid):
            started = time.process_time()
            agent = getattr(rivals, name)(**training).fit(data)
            seconds = time.process_time() - started
            for deciding in combinations(deciding_grid):
                vars(agent).update(deciding)
                gain = (ce.evaluate(agent, env, ROLLOUTS, seed=1).value - expert.value) / expert.returns.std()
                setting = " ".join(f"{key}={value}" for key, value in (training | deciding).items())
                yield {"agent": name, "setting": setting, "family": family, "gain": gain, "seconds": seconds}


def summary(frame: pd.DataFrame) -> pd.DataFrame:
    """Each agent's settings, best first."""
    keys = ["agent", "setting"]
    overall = frame.groupby(keys).agg(mean=("gain", "mean"), worst=("gain", "min"), fit_seconds=("seconds", "mean"))
    by_family = frame.pivot_table("gain", keys, "family")
    return overall.join(by_family).sort_values(["agent", "mean"], ascending=[True, False])


def main() -> None:
    torch.set_num_threads(1)
    rows = []
    for (family, parameters), size in zip(PROBLEMS, itertools.cycle(SIZES)):
        rows += scored_settings(family, parameters, size)
    print(summary(pd.DataFrame(rows)).round(3).to_string())


if __name__ == "__main__":
    main()
