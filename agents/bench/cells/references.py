"""What an agent's value is measured against: the expert, chance, and the most that can be gained."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.bench.cells.logs import environment_for, task_for, task_key
from agents.bench.records import Json, Run
from agents.bench.running.seeding import seed_globals
from agents.bench.running.sharing import once
from agents.bench.stored import stored_facts
from confounded_envs.rollouts.copies import confound_in
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow, uniform
from confounded_envs.support import Array
from confounded_envs.wrappers.layers import stated

#: What a share of 1 stands for.
OPTIMAL = "optimal super-policy"
ORACLE = "oracle"
MOST_POSSIBLE = "highest possible return"
FLAWLESS = "expert without slips"
BEST_KNOWN = "best known super-policy"


@dataclasses.dataclass(frozen=True)
class ShareScale:
    """What a share and a normalised score are measured by, on the rollout noise of one cell.

    Attributes:
        possible_gain, gain_basis: the gain that counts as a share of 1, and whose it is.
    """

    expert_returns: Array
    random_value: float
    possible_gain: float | None
    gain_basis: str | None


def references_for(run: Run) -> Json:
    """``ce.ReferenceValues`` as JSON: those that the package ships, or else worked out once for the problem."""

    def work_out() -> Json:
        seed_globals(0)
        return dataclasses.asdict(ce.reference_values(task_for(run)))

    return stored_facts("references", run) or once(["references", task_key(run)], work_out)


def planned_gain(references: Json) -> float | None:
    """What the best super-policy, exact or best known, earns above the expert."""
    best = references.get("super_policy")
    expert = references.get("expert")
    return best["value"] - expert["value"] if best and expert else None


def share_scale_for(run: Run) -> ShareScale:
    def measure() -> ShareScale:
        actions = task_for(run).action_space
        assert isinstance(actions, gym.spaces.Discrete)
        expert = _returns(follow, run)
        chance = _returns(partial(uniform, int(actions.n)), run)
        return ShareScale(expert, chance.mean(), *_possible_gain(run, expert))

    return once(["scale", task_key(run), run.episodes, run.rollout_seed], measure)


def _returns(policy: Callable[[ce.History], Array], run: Run, make: Callable[[Run], gym.Env] = task_for) -> Array:
    env = environment_for(run, make)
    seed_globals(run.seed)
    return rollout_returns(policy, env, run.episodes, run.rollout_seed)


def _possible_gain(run: Run, expert: Array) -> tuple[float | None, str | None]:
    task = task_for(run)
    for basis, best in ((OPTIMAL, ce.optimal_value), (ORACLE, ce.oracle_value)):
        with suppress(ce.NoExactValue):
            return best(task) - ce.behavior_value(task), basis
    if bounds := stated(task, "most_possible"):
        return bounds[0] - expert.mean(), MOST_POSSIBLE
    if confound_in(task) is not None:
        gains = _returns(follow, run, _without_slips) - expert
        is_better = gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(len(gains))
        return (gains.mean(), FLAWLESS) if is_better else (None, None)
    gain = planned_gain(references_for(run))
    return gain, None if gain is None else BEST_KNOWN


def _without_slips(run: Run) -> gym.Env:
    task = task_for(run)
    layer = confound_in(task)
    assert layer is not None
    layer.skill = 1
    layer.deterministic = True
    return task
