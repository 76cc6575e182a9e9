"""What the expert and the best policies earn, with and without the advice and memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from confounded_envs.envs.maze import Maze
from confounded_envs.envs.model import Model
from confounded_envs.oracles.maze import MazeSolver
from confounded_envs.oracles.policy_iteration import LookaheadPolicy, best_known_plan
from confounded_envs.oracles.solver import NoExactValue
from confounded_envs.oracles.values import behavior_value, model_of, optimal_value, oracle_value
from confounded_envs.oracles.viewpoints import SeesU, WholeHistory, WithoutAdvice, WithoutMemory, tracker_for
from confounded_envs.support.gym_types import SingleOrVector

BATCHES = 4
EPISODES_PER_BATCH = 5000


@dataclass(frozen=True)
class Reference:
    """A mean return. Unless it is ``exact`` it is only the best known, or the expert's by rollouts."""

    value: float
    stderr: float
    exact: bool


@dataclass(frozen=True)
class ReferenceValues:
    """The result of :func:`reference_values`.

    Each attribute has a ``value``, its ``stderr`` and whether it is ``exact``. It is ``None`` where nothing is known.

    Attributes:
        expert: always following the advice.
        oracle: the best policy that sees U.
        super_policy: the best policy that reads the whole history, the advice included.
        without_advice: the best policy that reads the whole history, but no advice.
        without_memory: the best policy that reads only the step's number, observation, Z and advice.
    """

    expert: Reference | None = None
    oracle: Reference | None = None
    super_policy: Reference | None = None
    without_advice: Reference | None = None
    without_memory: Reference | None = None


def reference_values(env: SingleOrVector) -> ReferenceValues:
    """Five values that say how much the advice and memory are worth in ``env``.

    They are exact where they can be. In Trading, Driving, Stimulation, Inventory and Lending they are the best known:
    a planner that has the true model finds each policy, and 20,000 rollouts on shared noise value it. A better policy
    may exist. That takes several seconds, and is cached.

    >>> import gymnasium as gym
    >>> values = reference_values(gym.make("ConfoundedToy-v0", epsilon=0))
    >>> round(values.expert.value, 6), round(values.super_policy.value, 6), values.super_policy.exact
    (0.6, 1.0, True)
    """
    try:
        model = model_of(env)
    except NoExactValue:
        return ReferenceValues()
    if tracker_for(model):
        return _planned(model)
    values = ReferenceValues(
        expert=_exact(lambda: behavior_value(env)),
        oracle=_exact(lambda: oracle_value(env)),
        super_policy=_exact(lambda: optimal_value(env)),
        without_advice=_exact(lambda: optimal_value(env, use_recommendation=False)),
    )
    if isinstance(model, Model) and (model.horizon == 1 or model.assumptions.memoryless):
        return replace(values, without_memory=values.super_policy)
    if isinstance(model, Maze):
        return replace(values, without_memory=Reference(MazeSolver(model).without_memory().value, 0.0, exact=False))
    return values


def _exact(solve: Callable[[], float]) -> Reference | None:
    try:
        return Reference(solve(), 0.0, exact=True)
    except NoExactValue:
        return None


@lru_cache(maxsize=256)
def _planned(model: Model) -> ReferenceValues:
    """A policy that reads less is also open to one that reads more, so each takes the best of those below it."""
    expert = _rolled_out(LookaheadPolicy(SeesU(model)))
    without_advice = _rolled_out(best_known_plan(WithoutAdvice(model)))
    without_memory = _best(_rolled_out(best_known_plan(WithoutMemory(model))), expert)
    super_policy = _best(_rolled_out(best_known_plan(WholeHistory(model))), without_advice, without_memory)
    oracle = _best(_rolled_out(best_known_plan(SeesU(model))), super_policy)
    return ReferenceValues(expert, oracle, super_policy, without_advice, without_memory)


def _rolled_out(plan: LookaheadPolicy) -> Reference:
    seeds = range(1, BATCHES + 1)  # Planning uses seed 0.
    returns = np.concatenate([plan.returns(seed, EPISODES_PER_BATCH) for seed in seeds])
    return Reference(float(returns.mean()), float(returns.std(ddof=1) / np.sqrt(len(returns))), exact=False)


def _best(*references: Reference) -> Reference:
    return max(references, key=lambda reference: reference.value)
