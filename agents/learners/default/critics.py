"""Critics: each gives, for any policy, every held-out episode's estimated gain over following the advice.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from agents.bridges.auto import UndersmoothedBridge
from agents.evaluation.model_scores import AfterstateCritic, latent_gains
from agents.evaluation.operators import OperatorScorer
from agents.evaluation.recursion import recursion_scores
from agents.learners.default.decision import Decision
from agents.learners.default.evidence import Evidence
from agents.models.pooled_q import StepScorer
from agents.ways.proxies.requirements import suits_operators
from agents.ways.scores import Choices
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import Array, one_hot


class Judged(NamedTuple):
    """``misfit`` is how wrong the critic's own checks say that it may be about this policy, in units of the reward."""

    gains: Array
    misfit: float = 0.0


Critic = Callable[[Decision], Judged]


def critics_of(training: Evidence, held_out: Evidence) -> list[Critic]:
    """For the policies that are learned from ``training``."""
    whole = held_out.whole or held_out
    if whole.has_model:
        return [_by_scores(training, held_out)]
    critics = [_by_counts(held_out)] if whole.has_latent else []
    if whole.has_afterstates:
        critics.append(_by_afterstates(held_out))
    if whole.has_design:
        critics.append(_by_pooled_q(training, held_out))
    return [partial(_net_of_overrides, critic, held_out) for critic in critics or [_by_bridges(held_out)]]


def _net_of_overrides(critic: Critic, held_out: Evidence, policy: Decision) -> Judged:
    judged, costs = critic(policy), held_out.request.costs
    if not costs.override:
        return judged
    return judged._replace(gains=judged.gains - costs.of_overrides(held_out.data, policy.chances(held_out.cases)))


def _by_scores(training: Evidence, held_out: Evidence) -> Critic:
    data = held_out.data
    scorer = training.model.scorer(data, np.ones(len(data), dtype=bool))
    following = scorer.scores(Choices.taking(lambda advice: advice, data))

    def critic(policy: Decision) -> Judged:
        choices, costs = Choices.of(policy, data), held_out.request.costs.given(data.recommendation)
        paid = ((choices.logged - one_hot(data.recommendation, data.n_actions)) * costs).sum(axis=1)
        return Judged(scorer.scores(choices) - following - paid)

    return critic


def _by_counts(held_out: Evidence) -> Critic:
    gains = latent_gains(held_out.latent, held_out.data, held_out.request.discount, low_variance=True)
    return lambda policy: Judged(gains(policy.chances(held_out.cases)))


def _by_afterstates(held_out: Evidence) -> Critic:
    gains_of = AfterstateCritic(held_out.afterstates)

    def critic(policy: Decision) -> Judged:
        chances = policy.chances(held_out.cases)
        return Judged(gains_of(chances), gains_of.misfit(chances))

    return critic


def _by_pooled_q(training: Evidence, held_out: Evidence) -> Critic:
    data, scorer = held_out.data, StepScorer(held_out.log, training.q, low_variance=True)
    advice = one_hot(data.recommendation, data.n_actions)
    following = scorer(advice, None)
    return lambda policy: Judged(scorer(policy.chances(held_out.cases), None) - following)


def _by_bridges(held_out: Evidence) -> Critic:
    data, rng = held_out.earned, held_out.rng
    method = "plug_in" if data.z.size else "q_bridge"

    def by_recursion(policy: object) -> Array:
        return recursion_scores(policy, data, method, UndersmoothedBridge(seed=None), held_out.rng)

    scores = OperatorScorer(data, rng) if suits_operators(data) else by_recursion
    following = scores(follow)
    return lambda policy: Judged(scores(policy) - following)
