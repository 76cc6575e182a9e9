"""The filter of ConfoundedLending-v0."""

from __future__ import annotations

import numpy as np

from confounded_envs.envs.lending import MARGIN, Application, Lending
from confounded_envs.oracles.filtering import FINE, Belief, Prospects, Tracker
from confounded_envs.support import Array

RISK, IMPRESSION = range(2)


class LendingTracker(Tracker[Lending, Application]):
    """The state is U and the lender's impression. The advice depends on the impression alone."""

    def prior(self, n: int) -> Belief:
        return Belief.centred(np.array([[1, 1], [1, 1 + self.model.first_error**2]]), n)

    def after_z(self, belief: Belief, now: Application) -> Belief:
        return belief.of(RISK).given_reading(np.log(now.Z[:, 0]), self.model.z_noise)

    def after_advice(self, belief: Belief, now: Application) -> Belief:
        impression = belief.of(IMPRESSION, rule=FINE)
        return impression.given_choice(self.model.advice_chances(now.observation, impression.nodes), now.recommendation)

    def after_step(self, belief: Belief, before: Application, action: Array, now: Application) -> Belief:
        model = self.model
        fresh = 1 - model.memory
        innovation = np.array([1 - model.persistence**2, (fresh * model.glimpse_noise) ** 2])
        mean, covariance = belief.faded(np.array([model.persistence, model.memory]), innovation)
        glimpsing = np.array([[1, 0], [fresh, 1]])  # The impression also gains its share of the new U.
        return Belief(glimpsing @ mean, glimpsing @ np.tensordot(glimpsing, covariance, axes=1))

    def believed(self, now: Application, belief: Belief) -> Prospects:
        u = belief.of(RISK)
        return self._prospects(now, u.nodes, u.rule.weights)

    def true(self, now: Application) -> Prospects:
        return self._prospects(now, now.U.T, np.ones(1))

    def _prospects(self, now: Application, u: Array, chances: Array) -> Prospects:
        amounts = self.model.amounts[:, None]
        bad_chance = chances @ self.model.bad_chance(now.observation, u, amounts[:, None])
        reward = amounts * (now.observation[:, MARGIN] - self.model.mean_loss * bad_chance)
        return Prospects(reward, np.ones_like(reward))

    def summary(self, now: Application, belief: Belief) -> list[Array]:
        return [belief.mean[RISK]]

    def expert_state(self, now: Application) -> list[Array]:
        return [now.impression]
