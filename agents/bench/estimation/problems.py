"""A problem's policies and their true values: read from ``frozen/`` if it is the suite's, and otherwise built."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np

from agents.bench.estimation.ladder import build_ladder, horizon_of
from agents.bench.estimation.policies import FrozenPolicy
from agents.bench.records import Json, digest
from confounded_envs.rollouts.evaluate import rollout_returns
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import read_archive, write_archive

FROZEN = Path(__file__).parent / "frozen"
FORMAT_VERSION = 1
TRUE_EPISODES = 40_000
TRUE_EPISODES_OF_ONE_STEP = 200_000


@dataclass(frozen=True)
class FrozenProblem:
    """What only the benchmark sees, but for ``policies``.

    Attributes:
        values, stderrs: each policy's mean return, from rollouts that all meet the same noise, and its standard error.
        expert_value, return_spread: the mean and the standard deviation of the expert's returns, on that noise.
    """

    policies: list[FrozenPolicy]
    values: list[float]
    stderrs: list[float]
    expert_value: float
    return_spread: float

    def save(self, path: Path) -> None:
        rules = [{"kind": policy.kind, "states": policy.states} for policy in self.policies]
        weights = {str(place): policy.weights for place, policy in enumerate(self.policies)}
        write_archive(path, "problem", FORMAT_VERSION, {**vars(self), "policies": rules}, weights)

    @classmethod
    def load(cls, path: Path) -> FrozenProblem:
        content, weights, _ = read_archive(path, "problem", FORMAT_VERSION)
        policies = [FrozenPolicy(weights=weights[str(place)], **rule) for place, rule in enumerate(content["policies"])]
        return cls(**{**content, "policies": policies})


def _key(env_id: str, parameters: Json) -> str:
    return digest([env_id, parameters])[:12]


def file_name(env_id: str, parameters: Json) -> str:
    return f"{_key(env_id, parameters)}.npz"


def _rng(env_id: str, parameters: Json, use: int) -> np.random.Generator:
    return np.random.default_rng([int(_key(env_id, parameters), 16), use])


def build_policies(env_id: str, parameters: Json) -> list[FrozenPolicy]:
    return build_ladder(gym.make(env_id, **parameters), _rng(env_id, parameters, 0))


def build_problem(env_id: str, parameters: Json, policies: list[FrozenPolicy] | None = None) -> FrozenProblem:
    """It takes about ten seconds. The true values come from other episodes than those that chose the policies."""
    env = gym.make(env_id, **parameters)
    if policies is None:
        policies = build_policies(env_id, parameters)
    episodes = TRUE_EPISODES_OF_ONE_STEP if horizon_of(env) == 1 else TRUE_EPISODES
    seed = int(_rng(env_id, parameters, 1).integers(2**62))
    expert = rollout_returns(follow, env, episodes, seed)
    returns = [rollout_returns(policy, env, episodes, seed) for policy in policies]
    return FrozenProblem(
        policies,
        values=[float(each.mean()) for each in returns],
        stderrs=[float(each.std(ddof=1) / np.sqrt(episodes)) for each in returns],
        expert_value=float(expert.mean()),
        return_spread=float(expert.std(ddof=1)),
    )
