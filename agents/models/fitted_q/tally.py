"""What a policy pays for its overrides, by one q for all steps."""

from __future__ import annotations

from dataclasses import replace

from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.fitted_q.fits import log_of
from agents.models.fitted_q.scores import PooledScores
from agents.models.tally import Charge, tally_as_rewards
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array


def tally_by_q(log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
    pooled = log_of(log.numeric, Aim((), discount=charge.discount))

    def value_of(rewards: Array) -> Array:
        charged = replace(pooled, steps=replace(pooled.steps, reward=rewards), credit=None)
        return PooledScores(charged, charged.fit_q(chances), low_variance=True)(chances)

    return tally_as_rewards(log.data, chances, charge, value_of)
