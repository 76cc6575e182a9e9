"""What an agent's value is measured against: the expert, chance, and the most that can be gained."""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

import confounded_envs as ce
from agents.bench.config import Run
from agents.bench.logs import environment_for, task_for, task_key
from agents.bench.seeding import GlobalSeed
from agents.bench.sharing import once
from agents.bench.shipped import shipped_facts
from confounded_envs.rollouts.copies import confound_in
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow, uniform
from confounded_envs.support import Array
from confounded_envs.wrappers.layers import stated

#: The fields of ``ce.ReferenceValues`` as plain JSON: each is ``None``, or has ``value``, ``stderr`` and ``exact``.
References: TypeAlias = dict[str, Any]

#: What a share of 1 stands for.
OPTIMAL = "optimal super-policy"
ORACLE = "oracle"
MOST_POSSIBLE = "highest possible return"
FLAWLESS = "expert without slips"
BEST_KNOWN = "best known super-policy"


def references_for(run: Run) -> References:
    """Those that the package ships, or else they are worked out once for the problem."""

    def work_out() -> References:
        GlobalSeed.set(0)
        return dataclasses.asdict(ce.reference_values(task_for(run)))

    return shipped_facts("references", run) or once(["references", task_key(run)], work_out)


def planned_gain(references: References) -> float | None:
    """What the best super-policy, exact or best known, earns above the expert."""
    best = references.get("super_policy")
    expert = references.get("expert")
    return best["value"] - expert["value"] if best and expert else None


def baselines_for(run: Run) -> tuple[Array, dict[str, Any]]:
    """The expert's returns on the run's rollout noise, and the figures that every agent of its cell shares."""

    def measure() -> tuple[Array, dict[str, Any]]:
        guessing = partial(uniform, int(task_for(run).action_space.n))
        expert = _returns(follow, environment_for(run), run)
        chance = _returns(guessing, environment_for(run), run)
        gain, basis = _possible_gain(run, expert)
        figures = {
            "random_value": chance.mean(),
            "behavior_value": expert.mean(),
            "behavior_spread": expert.std(ddof=1),
        }
        return expert, {**figures, "possible_gain": gain, "gain_basis": basis}

    return once(["baselines", task_key(run), run["episodes"], run["rollout_seed"]], measure)


def _returns(policy: Any, env: Any, run: Run) -> Array:
    GlobalSeed.set(run["seed"])
    return rollout_returns(policy, env, run["episodes"], run["rollout_seed"])


def _possible_gain(run: Run, expert: Array) -> tuple[float | None, str | None]:
    """The gain that counts as a share of 1, and whose it is."""
    task = task_for(run)
    for basis, best in ((OPTIMAL, ce.optimal_value), (ORACLE, ce.oracle_value)):
        with suppress(ce.NoExactValue):
            return best(task) - ce.behavior_value(task), basis
    if bounds := stated(task, "most_possible"):
        return bounds[0] - expert.mean(), MOST_POSSIBLE
    if confound_in(task) is not None:
        gains = _returns(follow, environment_for(run, _without_slips), run) - expert
        is_better = gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(len(gains))
        return (gains.mean(), FLAWLESS) if is_better else (None, None)
    gain = planned_gain(references_for(run))
    return gain, None if gain is None else BEST_KNOWN


def _without_slips(run: Run) -> Any:
    task = task_for(run)
    layer = confound_in(task)
    assert layer is not None
    layer.skill = 1
    layer.deterministic = True
    return task
