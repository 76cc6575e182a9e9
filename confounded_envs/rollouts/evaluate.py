"""The value and the regrets of a policy, by rollouts."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from confounded_envs.oracles.solver import NoExactValue
from confounded_envs.oracles.values import optimal_value, oracle_value
from confounded_envs.rollouts.play import Player, choose_seed
from confounded_envs.rollouts.policy import follow
from confounded_envs.rollouts.replaying import replay_of, replay_returns
from confounded_envs.rollouts.sb3 import Playable
from confounded_envs.rollouts.sources import open_source
from confounded_envs.support import Array, check_int
from confounded_envs.support.gym_types import SingleOrVector


@dataclass(frozen=True)
class Score:
    """The result of :func:`evaluate`.

    Attributes:
        value: the mean return.
        stderr: its standard error. The optima are exact, so it is that of both regrets too.
        oracle_regret: the gap to the best policy that sees U, or ``None`` where that is unknown.
        regret: the gap to the best super-policy, or ``None`` where that is unknown.
        reference: ``"oracle"``, or ``"behavior"`` where no oracle is known: the adviser, rolled out on the same noise.
        reference_value: the reference's value.
        returns: each episode's return. With one seed, two policies' returns can be subtracted episode by episode.
    """

    value: float
    stderr: float
    oracle_regret: float | None
    regret: float | None
    reference: str
    reference_value: float
    returns: Array = field(repr=False, compare=False)


def rollout_returns(policy: Playable, env: SingleOrVector, episodes: int, seed: int) -> Array:
    if replay := replay_of(env):
        return replay_returns(replay, policy)[0]
    return Player(env, episodes, seed).returns(policy)


def evaluate(
    policy: Playable, env: SingleOrVector, episodes: int = 10_000, seed: int | None = None, *, copies: int | None = None
) -> Score:
    """Roll a policy out and compare it with the optima.

    Args:
        policy: an agent, an object with ``act(history)``, a function of a :class:`History`, a trained
            Stable-Baselines3 model, or a :class:`Privileged` rule.
        env: a Gymnasium environment, single or vector, that keeps the info contract. Wrappers are honoured, which is
            slower. One that may change rewards, actions or episode ends makes the regrets ``None``.
        episodes: at least 2.
        seed: by default drawn from the environment's ``np_random``.
        copies: of a task under ``Confound``, the most to roll out together. The episodes are the same for any number.
            By default up to 512, where neither the task nor the policy keeps a state. 1 steps only ``env`` itself.

    >>> import gymnasium as gym
    >>> score = evaluate(lambda history: history.recommendation, gym.make("ConfoundedToy-v0", epsilon=0), seed=0)
    >>> round(score.value, 1), round(score.oracle_regret, 1)
    (0.6, 0.4)
    """
    check_int("episodes", episodes, 2)
    open_source(env)
    seed = choose_seed(env, seed)
    player = Player(env, episodes, seed, copies)
    if replay := replay_of(env):
        returns, stderr = replay_returns(replay, policy)
    else:
        returns = player.returns(policy)
        stderr = float(returns.std(ddof=1) / np.sqrt(episodes))
    value = float(returns.mean())
    try:
        oracle = oracle_value(env)
    except NoExactValue:
        behavior = float((replay_returns(replay, follow)[0] if replay else player.returns(follow)).mean())
        return Score(value, stderr, None, None, "behavior", behavior, returns)
    try:
        regret = optimal_value(env) - value
    except NoExactValue:
        regret = None
    return Score(value, stderr, oracle - value, regret, "oracle", oracle, returns)
