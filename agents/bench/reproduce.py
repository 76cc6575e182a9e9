"""The paper's five tables, beside its own figures and the least regret possible."""

from __future__ import annotations

import json

import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import confounded_envs as ce
from agents.bench import icu
from agents.bench.config import as_spec, load_config
from agents.bench.records import Json
from agents.bench.reporting.provenance import failures_in
from agents.bench.runner import run_benchmark
from agents.reports.pages import Page, Section, Table
from confounded_envs.support import PathLike, quietly

#: The paper's figures, by environment, dial value and this suite's agents.
PAPER: dict[str, dict[float, dict[str, float]]] = {
    "ConfoundedBandit-v0": {
        0.5: {"tabular S only": 0.25, "tabular S, Z": 0.21, "tabular super": 0.21},
        0.7: {"tabular S only": 0.25, "tabular S, Z": 0.22, "tabular super": 0.18},
        0.9: {"tabular S only": 0.25, "tabular S, Z": 0.24, "tabular super": 0.17},
    },
    "ConfoundedContinuousBandit-v0": {
        0.5: {"kernel S only": 0.40, "kernel S, Z": 0.11, "kernel super": 0.11},
        0.7: {"kernel S only": 0.40, "kernel S, Z": 0.12, "kernel super": 0.10},
        0.9: {"kernel S only": 0.40, "kernel S, Z": 0.12, "kernel super": 0.06},
    },
    "ConfoundedPOMDP-v0": {
        2: {"Algorithm 2 common": 0.0965, "Algorithm 2 super": 0.0791},
        10: {"kernel FQI common": 1.73, "kernel FQI super": 0.697},
        20: {"kernel FQI common": 5.68, "kernel FQI super": 3.54},
    },
}
PAPER_TOY = {0.5: (0.0, 0.4, 0.4), 0.0: (0.6, 0.4, 1.0), 1.0: (-0.6, 0.4, 1.0)}
PAPER_ICU = {"S only": 88.18, "S, Z": 88.10, "super": 88.70}
TITLES = {
    "toy": "Table 1: the toy example, exact values without Z",
    "ConfoundedBandit-v0": "Table 2: the discrete bandit, oracle regret",
    "ConfoundedContinuousBandit-v0": "Table 3: the continuous bandit, oracle regret",
    "ConfoundedPOMDP-v0": "Table 4: the sequential study, oracle regret",
    "icu": "Table 5: ICU admission, estimated 7-day survival (%)",
}
ICU_CAVEATS = [
    "The public file is a resample, with replacement, of the study, and copies of a row fall on both sides of a split.",
    "It has only a flag for open beds where the paper had their count, so the paper's figures need not come out.",
    "This protocol scores each policy with a bridge fitted on its own training rows too, which flatters it. "
    "superrl fit --group-identical gives a cross-fitted estimate.",
]


def reproduce(
    out: PathLike, quick: bool, seeds: int | None, icu_data: PathLike | None, workers: int | None
) -> dict[str, list[Json]]:
    """Run the ``paper`` suite, and the ICU splits if their data is given. Returns each table's rows."""
    config = load_config("paper")
    patients = None if icu_data is None else ce.Dataset.from_table(icu_data, **icu.ROLES)  # Before any run.
    with quietly():  # A failure is an error here, and no mere warning.
        runs = run_benchmark(config, out, quick=quick, seeds=seeds, workers=workers, retry_failed=True, progress=True)
    if complaint := failures_in(runs):
        raise OSError(complaint)
    tables = {"toy": _toy()} | {env: _study(env, runs[runs["env"] == env], config["agents"]) for env in PAPER}
    if patients is not None:
        tables["icu"] = _icu(patients, workers)
    return tables


def _spread(values: list[float]) -> Json:
    sd = float(np.std(values, ddof=1)) if values[1:] else None
    return {"runs": len(values), "ours": float(np.mean(values)), "sd": sd}


def _icu(data: ce.Dataset, workers: int | None) -> list[Json]:
    splits = Parallel(workers or -1)(delayed(icu.split_values)(data, seed) for seed in range(icu.SPLITS))
    observed = float(data.reward.mean())
    return [
        {"policy": name, **_spread([split[name] for split in splits]), "paper": paper, "observed": observed}
        for name, paper in PAPER_ICU.items()
    ]


def _toy() -> list[Json]:
    rows = []
    for epsilon, paper in PAPER_TOY.items():
        env = gym.make("ConfoundedToy-v0", epsilon=epsilon)
        ours = ce.behavior_value(env), ce.optimal_value(env, False, False), ce.optimal_value(env, True, False)
        for name, value, printed in zip(("behavior", "common", "super"), ours, paper, strict=True):
            rows.append({"epsilon": epsilon, "policy": name, "ours": round(value, 12) + 0, "paper": printed})
    return rows


def _study(env_id: str, runs: pd.DataFrame, specs: Json) -> list[Json]:
    rows = []
    for (parameters, agent), own in runs.groupby(["parameters", "agent"], sort=False):
        [(dial, value)] = json.loads(parameters).items()
        env = gym.make(env_id, **{dial: value})
        reads = (as_spec(specs[agent]).get(name, True) for name in ("use_recommendation", "use_z"))
        least = ce.oracle_value(env) - ce.optimal_value(env, *reads)
        row = {dial: value, "policy": agent, "n": int(own["size"].iloc[0]), **_spread(list(own["oracle_regret"]))}
        rows.append({**row, "paper": PAPER[env_id][value].get(agent), "least possible": least})
    return rows


def as_page(tables: dict[str, list[Json]]) -> Page:
    def shown(column: str, value: object) -> str:
        if isinstance(value, float) and column not in ("epsilon", "paper"):
            return f"{value:.2f}" if abs(value) > 20 else f"{value:.4f}"
        return "-" if value is None else str(value)

    sections = []
    for key, title in TITLES.items():
        if key not in tables:
            sections.append(
                Section(title, ["Not run: pass --icu-data PATH. docs/real-data.md says where the file is."])
            )
            continue
        body = [[shown(*cell) for cell in row.items()] for row in tables[key]]
        table = Table(list(tables[key][0]), body, left=1 if key == "icu" else 2)
        sections.append(Section(title, tables=[table], items=ICU_CAVEATS * (key == "icu")))
    return Page("The paper's tables", sections)
