"""The paper's five tables, beside its own figures and the least regret possible."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.bench import icu
from agents.bench.config import expand, load_config
from agents.bench.runner import TIME_LIMIT, execute
from agents.bench.store import Store
from agents.reports.pages import Page, Section, Table
from confounded_envs.support import PathLike, counted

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
Entries = list[dict[str, Any]]


def reproduce(
    out: PathLike, quick: bool, seeds: int | None, icu_data: PathLike | None, workers: int | None
) -> dict[str, Entries]:
    """Run the ``paper`` suite, and the ICU splits if their data is given. Returns each table's rows."""
    runs = expand(load_config("paper"), {}, quick, seeds)
    if icu_data is not None:
        ce.Dataset.from_table(icu_data, **icu.ROLES)
        path = Path(icu_data).resolve()
        job = {"call": "agents.bench.icu:split_values", "env": "icu", "path": str(path)}
        job["source"] = hashlib.sha256(path.read_bytes()).hexdigest()
        runs += [{**job, "seed": seed} for seed in range(20)]
    store = Store.open_for(out, runs, TIME_LIMIT)
    execute(store, workers, None, retry_failed=True, progress=True)
    records = store.records()
    if failed := [record for record in records if record["status"] != "ok"]:
        raise OSError(f"{counted(len(failed), 'run')} failed, the first with: {failed[0].get('error')}")
    tables = {"toy": _toy()} | {env: _study([r for r in records if r["run"]["env"] == env], env) for env in PAPER}
    if splits := [record for record in records if record["run"]["env"] == "icu"]:
        tables["icu"] = [_icu_row(name, splits) for name in PAPER_ICU]
    return tables


def _spread(values: list[float]) -> dict[str, Any]:
    sd = float(np.std(values, ddof=1)) if values[1:] else None
    return {"runs": len(values), "ours": float(np.mean(values)), "sd": sd}


def _icu_row(policy: str, splits: Entries) -> dict[str, Any]:
    measured = _spread([split["values"][policy] for split in splits])
    return {"policy": policy, **measured, "paper": PAPER_ICU[policy], "observed": splits[0]["observed"]}


def _toy() -> Entries:
    rows = []
    for epsilon, paper in PAPER_TOY.items():
        env = gym.make("ConfoundedToy-v0", epsilon=epsilon)
        ours = ce.behavior_value(env), ce.optimal_value(env, False, False), ce.optimal_value(env, True, False)
        for name, value, printed in zip(("behavior", "common", "super"), ours, paper, strict=True):
            rows.append({"epsilon": epsilon, "policy": name, "ours": round(value, 12) + 0, "paper": printed})
    return rows


def _study(records: list[dict[str, Any]], env_id: str) -> Entries:
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for record in records:
        groups.setdefault((*next(iter(record["run"]["parameters"].items())), record["run"]["agent"]), []).append(record)
    rows = []
    for (dial, value, agent), group in groups.items():
        env = gym.make(env_id, **{dial: value})
        run = group[0]["run"]
        reads = (run["spec"].get(name, True) for name in ("use_recommendation", "use_z"))
        least = ce.oracle_value(env) - ce.optimal_value(env, *reads)
        measured = _spread([record["oracle_regret"] for record in group])
        row = {dial: value, "policy": agent, "n": run["size"], **measured}
        rows.append({**row, "paper": PAPER[env_id][value].get(agent), "least possible": least})
    return rows


def as_page(tables: dict[str, Entries]) -> Page:
    def shown(column: str, value: Any) -> str:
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
