"""The paper's five tables, beside its own figures and the least regret possible."""

from __future__ import annotations

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

import confounded_envs as ce
from agents.bench import icu
from agents.bench.config import expand, load_config
from agents.bench.records import Json, Record
from agents.bench.runner import execute, failures_in
from agents.bench.running.folder import ResultsFolder
from agents.reports.pages import Page, Section, Table
from confounded_envs.support import PathLike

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
    runs = expand(load_config("paper"), {}, quick, seeds)
    if icu_data is not None:
        ce.Dataset.from_table(icu_data, **icu.ROLES)  # A mistake stops it before any run.
    records = execute(runs, ResultsFolder.with_runs(out, runs, {}), workers=workers, retry_failed=True, progress=True)
    if complaint := failures_in(records):
        raise OSError(complaint)
    tables = {"toy": _toy()} | {env: _study([r for r in records if r.run.env == env], env) for env in PAPER}
    if icu_data is not None:
        splits = Parallel(workers or -1)(delayed(icu.split_values)(icu_data, seed) for seed in range(icu.SPLITS))
        tables["icu"] = [_icu_row(name, splits) for name in PAPER_ICU]
    return tables


def _spread(values: list[float]) -> Json:
    sd = float(np.std(values, ddof=1)) if values[1:] else None
    return {"runs": len(values), "ours": float(np.mean(values)), "sd": sd}


def _icu_row(policy: str, splits: list[icu.SplitValues]) -> Json:
    measured = _spread([split.values[policy] for split in splits])
    return {"policy": policy, **measured, "paper": PAPER_ICU[policy], "observed": splits[0].observed}


def _toy() -> list[Json]:
    rows = []
    for epsilon, paper in PAPER_TOY.items():
        env = gym.make("ConfoundedToy-v0", epsilon=epsilon)
        ours = ce.behavior_value(env), ce.optimal_value(env, False, False), ce.optimal_value(env, True, False)
        for name, value, printed in zip(("behavior", "common", "super"), ours, paper, strict=True):
            rows.append({"epsilon": epsilon, "policy": name, "ours": round(value, 12) + 0, "paper": printed})
    return rows


def _study(records: list[Record], env_id: str) -> list[Json]:
    groups: dict[tuple[str, float, str], list[Record]] = {}
    for record in records:
        [(dial, value)] = record.run.parameters.items()
        groups.setdefault((dial, value, record.run.agent), []).append(record)
    rows = []
    for (dial, value, agent), group in groups.items():
        run = group[0].run
        env = gym.make(env_id, **run.parameters)
        reads = (run.spec.get(name, True) for name in ("use_recommendation", "use_z"))
        least = ce.oracle_value(env) - ce.optimal_value(env, *reads)
        measured = _spread([record.result["oracle_regret"] for record in group])
        row = {dial: value, "policy": agent, "n": run.size, **measured}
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
