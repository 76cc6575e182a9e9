"""The filter of Trading, Driving and Stimulation."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from confounded_envs.envs.lasting import NOT_OVERRIDDEN, Lasting, Moment
from confounded_envs.oracles.filtering import Belief, Prospects, Tracker
from confounded_envs.support import Array


class LastingTracker(Tracker[Lasting, Moment]):
    """The state is U's factors, and then Z's offsets and the expert's style, where those dials are on."""

    @cached_property
    def offset_spreads(self) -> Array:
        spreads = np.array([*[self.model.z_offset] * self.model.factors, self.model.style])
        return spreads[spreads > 0]

    def prior(self, n: int) -> Belief:
        return Belief.centred(np.diag(np.r_[np.ones(self.model.factors), self.offset_spreads**2]), n)

    def after_z(self, belief: Belief, now: Moment) -> Belief:
        model = self.model
        readings, noise = model.z_reading(now.observation, model.as_normal(now.Z, model.z_noise, model.z_offset))
        for factor, reading in enumerate(readings):
            read = belief.of(factor, model.factors + factor) if model.z_offset else belief.of(factor)
            belief = read.given_reading(reading, noise)
        return belief

    def after_advice(self, belief: Belief, now: Moment) -> Belief:
        model = self.model
        weights = now.weights.T
        if model.style:
            weights = np.vstack([weights, np.zeros_like(belief.mean[model.factors :])])
            weights[-1] = model.direction
        sensed = belief.along(weights)
        chances = model.advice_chances(now.observation, model.felt_level(sensed.nodes, 0, now.habit), now.fallback)
        return sensed.given_choice(chances, now.recommendation)

    def after_step(self, belief: Belief, before: Moment, action: Array, now: Moment) -> Belief:
        model = self.model
        weights = before.weights.T
        dose = model.doses[action]
        if reading := model.level_reading(now.observation):
            belief = belief.along(weights).given_reading(*reading)
        if model.early_end:
            level = belief.along(weights)
            belief = level.given_likelihood(1 - model.ending_chance(before.observation, level.nodes, dose))
        retention = np.r_[model.retention, np.ones_like(self.offset_spreads)]
        belief = belief.faded(retention, 1 - retention**2)
        belief.mean[: model.factors] += model.shift(before.observation, weights, dose)
        return belief

    def believed(self, now: Moment, belief: Belief) -> Prospects:
        level = belief.along(now.weights.T)
        return self._prospects(now, level.nodes, level.rule.weights)

    def true(self, now: Moment) -> Prospects:
        reward, survival = self._prospects(now, now.level[None], np.ones(1))
        return Prospects(reward + self.model.w_to_reward * (now.weights * now.w_offset).sum(axis=1), survival)

    def _prospects(self, now: Moment, levels: Array, chances: Array) -> Prospects:
        """Averaged over (nodes, episodes) levels."""
        model = self.model
        doses = model.doses[:, None, None]
        shape = (model.n_actions, *levels.shape)
        reward = model.mean_reward(now.observation, levels, doses, now.t) + model.delayed_reward(now.pending, doses)
        if model.heavy_losses:
            reward = reward - model.mean_heavy_loss * model.loss_chance(levels, doses)
        survival = model.survival(now.observation, levels, doses)
        return Prospects(chances @ np.broadcast_to(reward, shape), chances @ np.broadcast_to(survival, shape))

    def summary(self, now: Moment, belief: Belief) -> list[Array]:
        factors = belief.mean[: self.model.factors]
        level = (now.weights.T * factors).sum(axis=0)
        return [level, *factors] if len(factors) > 1 else [level]

    def forgetting(self, now: Moment) -> Moment:
        return now._replace(**self.model.first_traces(len(now.t))._asdict())

    def action_traces(self, now: Moment) -> list[Array]:
        return list(now.pending.T)

    def advice_traces(self, now: Moment) -> list[Array]:
        return [now.fallback != NOT_OVERRIDDEN] if self.model.reaction else []

    def expert_state(self, now: Moment) -> list[Array]:
        model = self.model
        parts = (model.reaction, now.fallback), (model.memory, now.habit), (model.style, now.style)
        return [part for dial, part in parts if dial]
