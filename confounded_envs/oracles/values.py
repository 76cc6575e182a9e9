"""Exact values of an environment, cached by its arguments."""

from __future__ import annotations

import math
from contextlib import closing
from functools import lru_cache
from typing import Any

import gymnasium as gym

from confounded_envs.envs.cases import Cases, SplitCases
from confounded_envs.envs.model import Model
from confounded_envs.envs.single import ModelEnv
from confounded_envs.envs.task import ConfoundedTask
from confounded_envs.envs.vector import ModelVectorEnv
from confounded_envs.oracles.published import PublishedSolver
from confounded_envs.oracles.solver import NoExactValue, Solver
from confounded_envs.rollouts.policy import PolicyLike, Privileged
from confounded_envs.rollouts.sources import open_source
from confounded_envs.support.gym_types import SingleOrVector
from confounded_envs.wrappers.confound import Confound
from confounded_envs.wrappers.info_in_observation import InfoInObservation, VectorInfoInObservation
from confounded_envs.wrappers.layers import only_watches, step_limit

_VIEWERS = (gym.ObservationWrapper, gym.vector.VectorObservationWrapper, InfoInObservation, VectorInfoInObservation)


def model_of(env: Any, same_observations: bool = False) -> Model | Confound:
    """The model or the confounded task behind ``env``, provided that no wrapper may have changed the task."""
    open_source(env)
    while type(env) not in (ModelEnv, ModelVectorEnv):
        if isinstance(env, SplitCases):
            return env.scored
        if isinstance(env, ConfoundedTask) or type(env) is Confound:
            return env.confounded if isinstance(env, ConfoundedTask) else env
        if isinstance(env, gym.vector.SyncVectorEnv):
            first, *others = (model_of(copy, same_observations) for copy in env.envs)
            if any(not _same_task(first, other) for other in others):
                raise NoExactValue("the copies in this vector environment are not known to be one task")
            return first
        if isinstance(env, gym.vector.AsyncVectorEnv):
            with closing(gym.vector.SyncVectorEnv(env.env_fns)) as copies:
                return model_of(copies, same_observations)
        if env is env.unwrapped:
            raise NoExactValue(f"no exact solution is known for {type(env).__name__}")
        slack = type(env) is gym.wrappers.TimeLimit and env._max_episode_steps >= (step_limit(env.env) or math.inf)
        if not (slack or only_watches(env) or (isinstance(env, _VIEWERS) and not same_observations)):
            raise NoExactValue(f"the wrapper {type(env).__name__} may change the task: pass env.unwrapped to ignore it")
        env = env.env
    if getattr(env, "max_episode_steps", None) is not None:
        raise NoExactValue("max_episode_steps cuts the task short, which changes its optima")
    return env.model


def _solver(model: Model) -> Solver:
    from confounded_envs.oracles.catalogue import solver_for  # It loads scipy.

    return solver_for(model)


@lru_cache(maxsize=256)
def _cached(model: Model, question: str, *arguments: bool) -> Any:
    solver = _solver(model)
    try:
        return getattr(solver, question)(*arguments)
    except NoExactValue as refusal:
        return str(refusal)


def _same_task(first: Model | Confound, other: Model | Confound) -> bool:
    if isinstance(first, Confound) and isinstance(other, Confound):
        return PublishedSolver(first).same_as(PublishedSolver(other))
    return first == other


def _solve(model: Model | Confound, question: str, *arguments: bool) -> Any:
    if isinstance(model, Confound):
        return getattr(PublishedSolver(model), question)(*arguments)
    solver = _solver(model)
    if isinstance(model, Cases):  # A cache would keep the table alive.
        return getattr(solver, question)(*arguments)
    answer = _cached(model, question, *arguments)
    if isinstance(answer, str):
        raise NoExactValue(answer)
    return answer


def behavior_value(env: SingleOrVector) -> float:
    """The value of always following the recommendation."""
    return float(_solve(model_of(env), "behavior"))


def oracle_value(env: SingleOrVector) -> float:
    """The value of the best policy that sees U. Like its siblings, it raises :class:`NoExactValue` if it is unknown."""
    return float(_solve(model_of(env), "oracle").value)


def optimal_value(env: SingleOrVector, use_recommendation: bool = True, use_z: bool = True) -> float:
    """The value of the best policy that sees the observations and, as asked, the recommendations and Z.

    >>> import gymnasium as gym
    >>> round(optimal_value(gym.make("ConfoundedToy-v0"), use_recommendation=False, use_z=False), 6)
    0.4
    """
    return float(_solve(model_of(env), "optimal", bool(use_recommendation), bool(use_z)).value)


def oracle_policy(env: SingleOrVector) -> Privileged:
    """A policy that reaches :func:`oracle_value`."""
    return _solve(model_of(env, same_observations=True), "oracle").policy


def optimal_policy(env: SingleOrVector, use_recommendation: bool = True, use_z: bool = True) -> PolicyLike:
    """A policy that reaches :func:`optimal_value`."""
    return _solve(model_of(env, same_observations=True), "optimal", bool(use_recommendation), bool(use_z)).policy
