"""A finite environment without sampling: the exact value of a policy, and the exact law of the log."""

from __future__ import annotations

import numpy as np

from confounded_envs.data.dataset import Dataset
from confounded_envs.envs.binary import BinaryBandit
from confounded_envs.envs.model import noisy_reading
from confounded_envs.envs.tabular import TabularPOMDP
from confounded_envs.oracles.solver import NoExactValue
from confounded_envs.oracles.values import model_of
from confounded_envs.rollouts.policy import Actor, History, Privileged, action_probabilities, is_stateful
from confounded_envs.rollouts.sb3 import Playable, as_policy
from confounded_envs.rollouts.sources import observation_space_of
from confounded_envs.support import Array
from confounded_envs.support.gym_types import SingleOrVector

MAX_HISTORIES = 3_000_000


def _finite_model(env: SingleOrVector) -> BinaryBandit | TabularPOMDP:
    model = model_of(env, same_observations=True)
    if not isinstance(model, (BinaryBandit, TabularPOMDP)):
        raise NoExactValue("only the tabular POMDPs and the two binary bandits can be enumerated")
    return model


def _branch(paths: Array, weights: Array, emission: Array) -> tuple[Array, Array, Array, Array]:
    """Extend each path by every possible outcome of ``emission[outcome..., u]``.

    Returns the longer paths, their weights over u, the path that each came from and its likelihood over u.
    """
    if len(paths) * emission[..., 0].size > MAX_HISTORIES:
        raise NoExactValue(f"there are more than {MAX_HISTORIES:,} histories to enumerate: use a shorter horizon")
    parent, *outcome = np.nonzero(np.tensordot(weights, emission, axes=(1, -1)) > 0)
    likelihood = emission[tuple(outcome)]
    return np.column_stack([paths[parent], *outcome]), weights[parent] * likelihood, parent, likelihood


def exact_value(policy: Playable, env: SingleOrVector) -> float:
    """The value of any policy that ``evaluate`` takes, on a finite environment, by enumeration.

    >>> import gymnasium as gym
    >>> round(exact_value(lambda history: history.recommendation, gym.make("ConfoundedTabularPOMDP-v0")), 6)
    1.533408
    """
    model = _finite_model(env)
    policy = as_policy(policy, observation_space_of(env))
    if isinstance(model, BinaryBandit):
        s, u, z, c = np.indices(model.joint.shape).reshape(4, -1)
        history = History(s[:, None, None] * 1.0, z[:, None, None] * 1.0, c[:, None], np.empty((len(c), 0), np.int64))
        return float(model.joint.ravel() @ (_chances(policy, history, 2, u) * model.mean_reward[s, u, z]).sum(1))
    tables = model.tables
    value = 0.0
    emission = np.einsum("uo,uc->ocu", tables.observation, tables.behavior)
    states = len(tables.start)
    paths = np.empty((1, 0), dtype=np.int64)
    weights = tables.start[None]
    for t in range(model.horizon):
        paths, weights, _, _ = _branch(paths, weights, emission)
        history = History(paths[:, 0::3, None] * 1.0, np.empty((len(paths), t + 1, 0)), paths[:, 1::3], paths[:, 2::3])
        hidden = range(states if isinstance(policy, Privileged) else 1)
        chances = np.stack([_chances(policy, history, model.n_actions, np.full(len(paths), u)) for u in hidden], axis=1)
        joint = chances * weights[:, :, None]  # By path, U and action.
        value += float((joint * tables.reward).sum())
        parent, action = np.nonzero(joint.any(axis=1))
        paths = np.column_stack([paths[parent], action])
        weights = np.einsum("nu,nux->nx", joint[parent, :, action], tables.transition[action])
    return value


def _chances(policy: Actor, history: History, n_actions: int, u: Array) -> Array:
    if not isinstance(policy, Privileged):
        return action_probabilities(policy, history, n_actions)
    if is_stateful(policy):
        raise NoExactValue("a rule that reads U and keeps a state cannot be enumerated: use evaluate")
    return action_probabilities(lambda seen: policy.rule(seen, u[:, None] * 1.0), history, n_actions)


def population(env: SingleOrVector) -> Dataset:
    """Infinite data from a finite environment: every episode that the behavior agent can log, with its probability.

    Each reward is its mean given everything else in the episode. Tabular bridges, ``OperatorPlanner`` and
    ``estimate_value`` accept the result in place of a sample, which separates a method's bias from its noise.
    """
    model = _finite_model(env)
    if isinstance(model, BinaryBandit):
        leak = model.recommendation_to_w
        w_law = (1 - leak) * noisy_reading(2, model.proxy_accuracy)[:, None, :] + leak * np.eye(2)
        joint = np.einsum("suzc,ucw->suzcw", model.joint, w_law)
        chance = joint.sum(axis=1)
        total = (joint * model.mean_reward[..., None]).sum(axis=1)
        s, z, c, w = cells = np.nonzero(chance)
        reward = total[cells] / chance[cells]
        return Dataset(s, c, reward, z=z, w=w, n_actions=2, horizon=1, probability=chance[cells])
    tables = model.tables
    horizon = model.horizon
    emission = np.einsum("uo,uc,uw->ocwu", tables.observation, tables.behavior, tables.reward_proxy)
    paths, weights, _, _ = _branch(np.empty((1, 0), dtype=np.int64), tables.start[None], tables.initial_proxy.T)
    earned = np.empty((len(paths), 0, len(tables.start)))
    for _ in range(horizon):
        paths, weights, parent, likelihood = _branch(paths, weights, emission)
        action = paths[:, -2]
        now = weights * tables.reward.T[action]
        earned = (
            np.concatenate([earned[parent] * likelihood[:, None], now[:, None]], axis=1) @ tables.transition[action]
        )
        weights = np.einsum("nu,nux->nx", weights, tables.transition[action])
    chance = weights.sum(axis=1)
    return Dataset(
        observation=paths[:, 1::3].ravel(),
        action=paths[:, 2::3].ravel(),
        reward=(earned.sum(axis=2) / chance[:, None]).ravel(),
        w=None if model.reward_proxy is None else paths[:, 3::3].ravel(),
        o0=np.empty((len(paths), 0)) if model.initial_proxy is None else paths[:, 0],
        lengths=np.full(len(paths), horizon),
        n_actions=model.n_actions,
        horizon=horizon,
        probability=chance,
    )
