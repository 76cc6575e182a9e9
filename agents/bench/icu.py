"""The paper's protocol on its ICU data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression

from agents.bench.records import Json, Run
from agents.bench.running.user_code import named_files
from agents.identification.proxies.requirements import memoryless_problem
from agents.paper.bridges.kernel import KernelBridge
from agents.paper.learners.fqi import ProximalBandit
from confounded_envs import Dataset

ROLES: Json = {
    "state": ["age", "male", "sofa_score", "open_bin"],
    "action": "recommended_icu",
    "reward": "survival",
    "z": "news_score",
    "w": "periarrest",
}
CLASSES = {"S only": (False, False), "S, Z": (False, True), "super": (True, True)}


def _learner(use_recommendation: bool = True, use_z: bool = True) -> ProximalBandit:
    return ProximalBandit(KernelBridge(n_components=15), LinearRegression(), use_recommendation, use_z)


@dataclass(frozen=True)
class SplitValues:
    """Survival in percent: as estimated for each class of policy, and as observed."""

    values: dict[str, float]
    observed: float


def split_runs(path: str) -> list[Run]:
    """A run for each of the paper's 20 splits. They collect no log and roll nothing out."""
    table = Run(
        call=f"{__name__}:job",
        env="icu",
        parameters={"path": path},
        source=named_files(path),
        size=0,
        seed=0,
        agent="split",
        spec={},
        episodes=0,
        data_seed=0,
        rollout_seed=0,
    )
    return [replace(table, seed=seed) for seed in range(20)]


def job(run: Run) -> Callable[[], SplitValues]:
    return partial(split_values, run.parameters["path"], run.seed)


def split_values(path: str, seed: int) -> SplitValues:
    """Learn on 60% of the rows, and score the other 40% with a bridge fitted on all of them."""
    data = Dataset.from_table(path, **ROLES)
    learn, test = np.split(np.random.default_rng(seed).permutation(len(data)), [int(0.6 * len(data))])
    q = _learner().fit(data).steps_[0].bridges(memoryless_problem(data, test)[0])[:, 0]
    history = data.select(test).history(0)
    values = {}
    for name, inputs in CLASSES.items():
        actions = _learner(*inputs).fit(data.select(learn)).act(history)
        values[name] = float(q[np.arange(len(test)), actions].mean())
    return SplitValues(values, float(data.reward.mean()))
