"""The paper's protocol on its ICU data."""

from __future__ import annotations

import numpy as np
from sklearn.linear_model import LinearRegression

from agents.bench.records import Json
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
SPLITS = 20
CLASSES = {"S only": (False, False), "S, Z": (False, True), "super": (True, True)}


def _learner(use_recommendation: bool = True, use_z: bool = True) -> ProximalBandit:
    return ProximalBandit(KernelBridge(n_components=15), LinearRegression(), use_recommendation, use_z)


def split_values(data: Dataset, seed: int) -> dict[str, float]:
    """Each class's survival in percent. Learn on 60% of the rows, and score the rest with a bridge fitted on all."""
    learn, test = np.split(np.random.default_rng(seed).permutation(len(data)), [int(0.6 * len(data))])
    q = _learner().fit(data).steps_[0].bridges(memoryless_problem(data, test)[0])[:, 0]
    history = data.select(test).history(0)
    values = {}
    for name, inputs in CLASSES.items():
        actions = _learner(*inputs).fit(data.select(learn)).act(history)
        values[name] = float(q[np.arange(len(test)), actions].mean())
    return values
