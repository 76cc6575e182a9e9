"""Logs and scores from a :class:`confounded_envs.Replay`, which keep its two parts apart."""

from __future__ import annotations

from typing import Any

import numpy as np

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.envs.cases import Cases, SplitCases
from confounded_envs.rollouts.policy import ask, follow, start_batch
from confounded_envs.rollouts.sb3 import Playable, as_policy
from confounded_envs.support import Array, draw, one_hot
from confounded_envs.wrappers.layers import only_watches


def replay_of(env: Any) -> SplitCases | None:
    """The replay behind ``env``, if there is one. A wrapper that changes it would be scored on the logged rows."""
    if not isinstance(task := getattr(env, "envs", [env])[0].unwrapped, SplitCases):
        return None
    while env is not task:
        if not only_watches(env):
            raise ValueError(
                f"a Replay keeps its logged and scored rows apart only as it is, not in {type(env).__name__}"
            )
        env = env.env
    return task


def _chances(policy: Playable, cases: Cases, index: Array) -> Array:
    policy = as_policy(policy, cases.observation_space)
    start_batch(policy, len(index))
    history = cases.rows[index].history(0).numbered()
    answer = ask(policy, history, cases.n_actions, cases.rewards[index])
    return answer if answer.ndim == 2 else one_hot(answer, cases.n_actions)


def replay_log(
    env: SplitCases, policy: Playable | None, episodes: int, seed: int, keep_hidden: bool, randomize: float
) -> EpisodeArrays:
    """Copies of a row form a group, so that no split puts them on both sides."""
    cases = env.logged
    rng = np.random.default_rng(seed)
    index = cases.deal(rng, episodes)
    drawn = rng.random(episodes) < randomize
    chances = _chances(follow if policy is None else policy, cases, index)
    chosen = draw(chances, rng.random(episodes))
    own = 0 if policy is None else np.minimum(chances[np.arange(episodes), chosen], 1)
    action = np.where(drawn, rng.integers(cases.n_actions, size=episodes), chosen)
    dependent = cases.rows.group is not None or episodes > len(cases.rows)
    return cases.rows[index].replace(
        action=action,
        reward=cases.rewards[index, action],
        u=cases.rewards[index] if keep_hidden else None,
        group=cases.groups[index] if dependent else None,
        randomized=drawn,
        propensity=np.where(drawn, 1 / cases.n_actions, own) if randomize or policy is not None else None,
    )


def replay_returns(env: SplitCases, policy: Playable) -> tuple[Array, float]:
    """Each scored row's expected reward, and the standard error of their mean, in which a group is one draw."""
    cases = env.scored
    returns = (_chances(policy, cases, np.arange(len(cases.rows))) * cases.rewards).sum(axis=1)
    totals = np.bincount(np.unique(cases.groups, return_inverse=True)[1], returns - returns.mean())
    return returns, float(np.sqrt(totals @ totals * len(totals) / (len(totals) - 1)) / len(returns))
