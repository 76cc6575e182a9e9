"""Ten policies whose values are about evenly spaced, from well below the expert's to the best that training found.

Each is a trained rule whose weights are turned towards random ones, until its value falls to its rung. The scores keep
their spread, so a worse policy is not simply a more random one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import gymnasium as gym
import numpy as np

import confounded_envs as ce
from agents.bench.estimation.policies import KINDS, FrozenPolicy
from agents.bench.estimation.training import logged_inputs, score_spread, train
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import Array

RUNGS = 10
STEPS_PER_VALUE = 30_000
BISECTIONS = 6
LEAST_DEPTH = 0.3  # Of the lowest rung below the expert, in standard deviations of an episode's return.
DIGITS = 4


def horizon_of(env: gym.Env) -> int:
    return ce.collect(env, 1, seed=0).horizon


def build_ladder(env: gym.Env, rng: np.random.Generator) -> list[FrozenPolicy]:
    """In a random order. Only where U is not known to be memoryless do some of them have a memory."""
    episodes = max(STEPS_PER_VALUE // horizon_of(env), 500)
    kinds = KINDS[:2] if ce.assumptions(env)["memoryless"] else KINDS
    trained = {kind: train(kind, env, episodes, rng) for kind in kinds}
    seed = int(rng.integers(2**62))

    def value_of(policy: FrozenPolicy) -> float:
        return float(rollout_returns(policy, env, episodes, seed).mean())

    log = ce.collect(env, episodes, seed)
    ceilings = {kind: value_of(policy) for kind, policy in trained.items()}
    used: Counter[str] = Counter()
    ladder = []
    for rung in _rungs(list(ceilings.values()), rollout_returns(follow, env, episodes, seed)):
        kind = min((kind for kind in kinds if ceilings[kind] >= rung), key=used.__getitem__)
        used[kind] += 1
        policy = trained[kind]
        if rung < ceilings[kind]:
            policy = _lowered(policy, _random_weights(policy, log, rng), rung, value_of)
        ladder.append(replace(policy, weights=_rounded(policy.weights)))
    return [ladder[place] for place in rng.permutation(RUNGS)]


def _rungs(ceilings: list[float], expert_returns: Array) -> Array:
    """From the top. They reach as far below the expert as above, and far enough down for every kind to have a place."""
    expert = expert_returns.mean()
    depth = max(max(ceilings) - expert, LEAST_DEPTH * expert_returns.std())
    return np.linspace(max(ceilings), min(expert - depth, min(ceilings) - depth / 2), RUNGS)


def _random_weights(policy: FrozenPolicy, log: ce.Dataset, rng: np.random.Generator) -> Array:
    """Their scores have the same spread as the policy's own, whatever the units of the inputs."""
    inputs = logged_inputs(policy, log)
    units = np.maximum(inputs.std(axis=0), 0.5)
    weights = rng.standard_normal(policy.weights.shape) / units[:, None]
    weights[0] -= inputs.mean(axis=0) @ weights  # No action is favoured throughout.
    return weights * score_spread(inputs, policy.weights) / score_spread(inputs, weights)


def _lowered(
    policy: FrozenPolicy, random_weights: Array, rung: float, value_of: Callable[[FrozenPolicy], float]
) -> FrozenPolicy:
    """Bisects the angle between 0, which is the policy, and pi, which is its opposite."""
    low = 0.0
    high = np.pi
    misses = {}
    for _ in range(BISECTIONS):
        angle = (low + high) / 2
        turned = replace(policy, weights=np.cos(angle) * policy.weights + np.sin(angle) * random_weights)
        excess = value_of(turned) - rung
        misses[turned] = abs(excess)
        if excess > 0:
            low = angle
        else:
            high = angle
    return min(misses, key=misses.__getitem__)


def _rounded(weights: Array) -> Array:
    return np.array([[float(f"{weight:.{DIGITS}g}") for weight in row] for row in weights])
