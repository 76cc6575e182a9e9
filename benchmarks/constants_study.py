"""What halving and doubling each of the default's statistical constants does to its share of the gain on wide --quick.

    python benchmarks/constants_study.py [KIND ...]

Each is tried on the kind of problem that it acts in. One that governs a mechanism is also set to turn that off.
A guard against a rare failure may do nothing on so few runs, so the kind "guards" turns those off on more problems.
"""

import importlib
import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import joblib
import numpy as np
from studying import over_datasets

import agents
import confounded_envs as ce
from agents.bench.config import Run, expand, load_config
from agents.bench.jobs import _environment, _references
from agents.learners.default import public
from agents.methods.catalogue import METHODS
from agents.models.latent.model import LatentModel
from agents.regression.boosting import BoostedTrees
from agents.regression.slips import SlipNetwork
from agents.ways.proxies.bridge import SharedBridge

CANDIDATES = "methods.candidates"
#: By module, beneath ``agents``. LEADS stands for every lead that the referee asks of a candidate.
CONSTANTS = {
    "one step": {
        f"{CANDIDATES}.gain_rule": "PESSIMISM CONSTANT_EVIDENCE",
        f"{CANDIDATES}.one_step": "FOLDS",
        "learners.default.referee": "MAX_INFLATION MAX_SPLITS",
        "ways.proxies.balancing": "MIN_CHANCE",
        "ways.proxies.first_stage": "POWER_F",
        "regression.sparse.search": "NEW_TERMS MAX_PARENTS UPDATES",
        "regression.sparse.shrinkage": "MIN_ZERO_CHANCE FEW_TERMS",
        "regression.scaling": "KNEE",
        "regression.boosting": "PATIENCE",
    },
    "finite": {
        f"{CANDIDATES}.counts": "PESSIMISM",
        "models.latent.planning": "PRIOR_ROWS",
        "models.latent.random_effects": "SWEEPS",
        "models.latent.model": "SETTLED ADVICE_PRIOR",
        "models.latent.backoff": "WAKING_SCORE",
        "methods.counts": "CELL_RIDGE",
    },
    "continuous": {
        "learners.default.contest": "LEADS",
        f"{CANDIDATES}.afterstates": "CAUTIOUS TIE_SHARE",
        f"{CANDIDATES}.pooled": "RECENT PLANNED_PESSIMISM",
        "ways.proxies.forecast": "MIN_SHARE",
        "models.afterstates": "PREDICTABLE LAST_EVIDENCE",
        "models.sparse_q": "UNSEEN_VARIANCE",
        "models.pooled_q": "TRACE VARIANCE_GROWTH CHANCE_FLOOR",
        "regression.slips": "WIDTH",
    },
}
CONSTANTS["guards"] = {
    f"{CANDIDATES}.pooled": "RECENT",
    "models.afterstates": "LAST_EVIDENCE",
}
DEVELOPMENT = [
    {"id": "ConfoundedPendulum-v0", "sizes": [30, 60], "seeds": 2, "episodes": 50, "copies": 50},
    {"id": "ConfoundedDosing-v0", "parameters": {"persistence": [0, 0.5, 0.8]}, "sizes": [1000]},
    {"id": "ConfoundedProcess-v0", "problems": [0, 29], "sizes": [500]},
]
OFF = {"CONSTANT_EVIDENCE": math.inf, "MAX_INFLATION": 1, "FEW_TERMS": math.inf, "TIE_SHARE": 0, "RECENT": 1}
OFF |= {"LAST_EVIDENCE": 1e30, "TRACE": 0}
TASKS = {"one step": ["Clinic"], "finite": ["Maze", "FrozenLake", "CliffWalking", "Taxi"]}
TASKS["continuous"] = ["Process", "MountainCar", "Pendulum"]
#: The costly fits, each with the modules whose constants reach it other than through its arguments.
FITS = [
    (SharedBridge, "fit", ("regression.sparse", "regression.scaling", "ways.proxies.first_stage")),
    (BoostedTrees, "cross_fit", ("regression.boosting",)),
    (SlipNetwork, "fit", ("regression.slips",)),
    (LatentModel, "fit", ("models.latent.model", "models.latent.backoff", "models.latent.random_effects")),
]
MOST_ROLLOUTS = 4000


def changes(kind: str) -> list[tuple[str, str, str]]:
    named = [(module, name) for module, names in CONSTANTS[kind].items() for name in names.split()]
    hows = ["off"] if kind == "guards" else ["halved", "doubled", "off"]
    return [(module, name, how) for module, name in named for how in hows if how != "off" or name in OFF]


def runs_of(kind: str) -> list[Run]:
    """The slowest come first."""
    if kind == "guards":
        config = {"agents": {"SuperAgent": "SuperAgent"}, "seeds": 1, "episodes": 1000, "environments": DEVELOPMENT}
        return expand(config, {}, False, None)
    quick = [run for run in expand(load_config("wide"), {}, True, None) if run["agent"] == "SuperAgent"]
    return [run for task in reversed(TASKS[kind]) for run in quick if run["env"] == f"Confounded{task}-v0"]


@contextmanager
def changed(module: str, name: str, how: str) -> Iterator[None]:
    """In its own module, and in those that import it."""
    factor = 2 if how == "doubled" else 0.5
    with ExitStack() as patches:
        if name == "LEADS":
            for owner, field in [(public, "CANDIDATES"), *((method, "candidates") for method in METHODS)]:
                scaled = [replace(each, lead=factor * each.lead) for each in getattr(owner, field)]
                patches.enter_context(mock.patch.object(owner, field, scaled))
        elif name:
            usual = getattr(importlib.import_module(f"agents.{module}"), name)
            value = OFF[name] if how == "off" else type(usual)(factor * usual)
            for path, user in list(sys.modules.items()):
                if path.startswith("agents.") and vars(user).get(name) is usual:
                    patches.enter_context(mock.patch.object(user, name, value))
        yield


@contextmanager
def reusing(fitted: dict[str, Any], module: str) -> Iterator[None]:
    """A fit that this module's constants cannot reach is made only once for the same arguments."""

    def once(fit: Callable[..., Any], *arguments: Any) -> Any:
        if (key := joblib.hash(arguments)) not in fitted:
            fitted[key] = fit(*arguments)
        return fitted[key]

    with ExitStack() as patches:
        for owner, name, reached_by in FITS:
            if not module.startswith(reached_by):
                patches.enter_context(mock.patch.object(owner, name, partial(once, getattr(owner, name))))
        yield


def shares(kind: str, runs: list[Run], number: int) -> list[float]:
    """The default's share, and then that under each change. Policies that agree on the log share their rollouts."""
    run, fitted, values = runs[number], {}, {}
    task = run["env"], json.dumps(run["parameters"]), run.get("copies", 1)
    rollouts = min(run["episodes"], MOST_ROLLOUTS), run["rollout_seed"]
    data = ce.collect(_environment(*task), run["size"], run["data_seed"])
    expert, shared = _references(*task, *rollouts)

    def share(module: str, name: str, how: str) -> float:
        with changed(module, name, how), reusing(fitted, module):
            agent = agents.SuperAgent().fit(data)
            if (key := joblib.hash((agent.predict(data), name == "RECENT" and how))) not in values:
                values[key] = ce.evaluate(agent, _environment(*task), *rollouts).value
        return (values[key] - expert.mean()) / shared["possible_gain"]

    return [share(*each) for each in [("", "", ""), *changes(kind)]]


if __name__ == "__main__":
    for kind in sys.argv[1:] or CONSTANTS:
        runs = runs_of(kind)
        found = over_datasets(partial(shares, kind, runs), len(runs), first=0)
        print(f"{kind}: {len(runs)} runs, with a mean share of {found[:, 0].mean():.2f}", flush=True)
        for (module, name, how), moved in zip(changes(kind), (found[:, 1:] - found[:, :1]).T, strict=True):
            spread = f"{moved.min():+.3f} to {moved.max():+.3f}, in {np.count_nonzero(moved)} runs"
            print(f"  {module}.{name} {how}: {moved.mean():+.3f} ({spread})", flush=True)
