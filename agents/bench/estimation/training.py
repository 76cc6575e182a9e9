"""A good rule of each kind, by natural policy gradient in the true environment. No learner of ours has a part in it."""

from __future__ import annotations

from dataclasses import replace

import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.bench.cells.logs import sums_to_come
from agents.bench.estimation.policies import FrozenPolicy
from confounded_envs.support import Array, one_hot, softmax

ROUNDS = 10
STEP = 0.6  # The root mean square by which a round moves the scores.
TRACE = 0.7  # The lambda of generalised advantage estimation.
FIRST_TRUST = 2.0  # The weight on the advice before the first round.
DAMPING = 10.0  # Rows' worth of evidence that a weight should stay as it is.


def logged_inputs(policy: FrozenPolicy, data: ce.Dataset) -> Array:
    """(rows, inputs)."""
    by_step = np.vstack([policy.inputs(data.history(t)) for t in range(data.lengths.max())])
    inputs = np.empty_like(by_step)
    inputs[np.argsort(data.t, kind="stable")] = by_step
    return inputs


def score_spread(inputs: Array, weights: Array) -> float:
    """The root mean square of the actions' scores about each row's mean."""
    return float(np.sqrt((inputs @ weights).var(axis=1).mean()))


def train(kind: str, env: gym.Env, episodes: int, rng: np.random.Generator) -> FrozenPolicy:
    """Each round plays ``episodes`` episodes."""
    policy = _untrained(kind, env)
    for _ in range(ROUNDS):
        data = ce.collect(env, episodes, int(rng.integers(2**62)), policy=policy, keep_hidden=True)
        inputs = logged_inputs(policy, data)
        direction = _natural_gradient(inputs, softmax(inputs @ policy.weights), data.action, _advantages(inputs, data))
        length = score_spread(inputs, direction)
        if not length > 0:
            raise ValueError("no action earns more than another in this problem, so its policies cannot be ranked")
        policy = replace(policy, weights=policy.weights + STEP * direction / length)
    return policy


def _untrained(kind: str, env: gym.Env) -> FrozenPolicy:
    """It mostly follows the advice if it reads it, and is otherwise uniform."""
    states = int(env.observation_space.n) if isinstance(env.observation_space, gym.spaces.Discrete) else 0
    episode = ce.collect(env, 1, seed=0)
    actions = episode.n_actions
    first = episode.history(0)
    shapeless = FrozenPolicy(kind, np.zeros((0, actions)), states)
    weights = np.zeros((shapeless.inputs(first).shape[1], actions))
    if kind != "without advice":
        start = replace(shapeless, kind="without advice").inputs(first).shape[1]
        weights[start : start + actions] = FIRST_TRUST * np.eye(actions)
    return replace(shapeless, weights=weights)


def _advantages(inputs: Array, data: ce.Dataset) -> Array:
    """The baseline sees U, which lowers the noise. The rule itself never does."""
    assert data.u is not None
    situation = np.hstack([data.observation, data.u])
    features = np.hstack([inputs, data.u, situation**2, one_hot(data.t, data.horizon)])
    baseline = features @ _ridge(features, np.ones(len(features)), sums_to_come(data.reward, data), 0.01)
    goes_on = data.t + 1 < data.lengths[data.episode]
    surprise = data.reward + goes_on * np.roll(baseline, -1) - baseline
    return sums_to_come(surprise, data, TRACE)


def _natural_gradient(inputs: Array, chances: Array, actions: Array, advantages: Array) -> Array:
    """With one block of the Fisher information for each action."""
    taken = one_hot(actions, chances.shape[1])
    columns = [
        _ridge(inputs, chance * (1 - chance), (was_taken - chance) * advantages, DAMPING)
        for chance, was_taken in zip(chances.T, taken.T, strict=True)
    ]
    return np.column_stack(columns)


def _ridge(inputs: Array, row_weights: Array, weighted_target: Array, penalty: float) -> Array:
    gram = (inputs.T * row_weights) @ inputs
    return np.linalg.solve(gram + penalty * np.eye(len(gram)), inputs.T @ weighted_target)
