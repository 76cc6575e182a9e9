"""The filter of ConfoundedInventory-v0."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from confounded_envs.envs.inventory import STOCK, Inventory
from confounded_envs.envs.model import Situation
from confounded_envs.oracles.filtering import FINE, Belief, Prospects, Tracker
from confounded_envs.support import Array

#: The logs of the mean demands for which Poisson's law is tabulated.
LOG_MEANS = np.linspace(-5, 9, 4001)


class InventoryTracker(Tracker[Inventory, Situation]):
    """The state is U. The next stock puts the day's demand in a range, which is open above if the shelf sold out."""

    @cached_property
    def at_least(self) -> Array:
        """(items, means): the chance that the demand is at least that many."""
        counts = np.arange(self.model.fullest_shelf + 1)[:, None]
        log_factorials = np.cumsum(np.log(np.maximum(counts, 1)), axis=0)
        exactly = np.exp(counts * LOG_MEANS - np.exp(LOG_MEANS) - log_factorials)
        return np.vstack([np.ones_like(LOG_MEANS), np.maximum(1 - np.cumsum(exactly, axis=0), 0)])

    @cached_property
    def mean_sales(self) -> Array:
        """(items on the shelf, means)."""
        return np.cumsum(self.at_least, axis=0) - 1

    def _columns(self, now: Situation, u: Array) -> Array:
        """Those of the tables whose means are nearest."""
        places = (np.log(self.model.mean_demand(now.observation, u)) - LOG_MEANS[0]) / (LOG_MEANS[1] - LOG_MEANS[0])
        return np.clip(np.rint(places), 0, len(LOG_MEANS) - 1).astype(int)

    def prior(self, n: int) -> Belief:
        return Belief.centred(np.eye(1), n)

    def after_z(self, belief: Belief, now: Situation) -> Belief:
        u = belief.of(0, rule=FINE)
        log_bustle = self.model.spread * u.nodes
        log_likelihood = now.Z[:, 0] * log_bustle - self.model.z_count * np.exp(log_bustle)
        return u.given_likelihood(np.exp(log_likelihood - log_likelihood.max(axis=0)))

    def after_advice(self, belief: Belief, now: Situation) -> Belief:
        u = belief.of(0, rule=FINE)
        return u.given_choice(self.model.advice_chances(now.observation, u.nodes), now.recommendation)

    def after_step(self, belief: Belief, before: Situation, action: Array, now: Situation) -> Belief:
        model = self.model
        shelf = before.observation[:, STOCK].astype(int) + model.orders[action]
        kept = model.kept_overnight(np.arange(model.fullest_shelf + 1))
        least_unsold = np.searchsorted(kept, now.observation[:, STOCK], side="left")
        most_unsold = np.minimum(np.searchsorted(kept, now.observation[:, STOCK], side="right") - 1, shelf)
        u = belief.of(0, rule=FINE)
        columns = self._columns(before, u.nodes)
        too_many = (least_unsold > 0) * self.at_least[shelf - least_unsold + 1, columns]
        belief = u.given_likelihood(self.at_least[shelf - most_unsold, columns] - too_many)
        retention = np.array([model.persistence])
        return belief.faded(retention, 1 - retention**2)

    def believed(self, now: Situation, belief: Belief) -> Prospects:
        u = belief.of(0)
        return self._prospects(now, u.nodes, u.rule.weights)

    def true(self, now: Situation) -> Prospects:
        return self._prospects(now, now.U.T, np.ones(1))

    def _prospects(self, now: Situation, u: Array, chances: Array) -> Prospects:
        orders = self.model.orders[:, None]
        shelves = now.observation[:, STOCK].astype(int) + orders
        reward = chances @ self.mean_sales[shelves[:, None], self._columns(now, u)] - self.model.cost * orders
        return Prospects(reward, np.ones_like(reward))
