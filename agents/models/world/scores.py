"""A policy's simulated value, corrected by what the log's own steps show of the world's errors.

The simulation stands for the scorer's first part. In its second part, q is the expert's own in the world, and U is
drawn from its posterior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.scorer import Features, Outlook, Timeline, gains_over_log
from agents.models.world import novelty
from agents.models.world.simulation import Simulation, Visits
from agents.models.world.stepping import Luck
from agents.models.world.world import World
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike, follow
from confounded_envs.support import Array, one_hot

DRAWS = 4  # Of U's path.
LEAST_SHOWN = 0.25  # The least share of the information that is taken to survive U's being hidden.
#: The expert's simulated return may miss the logged one by this many standard errors, and this share of its spread.
MISFIT = (3.0, 0.25)


class _Draw(NamedTuple):
    """The logged rows under one draw of U.

    Attributes:
        expected: the reward and the value of what follows, as the world expects them.
        onward: the value of what did follow.
        to_come: the part of ``expected`` that comes after the reward.
    """

    features: Array
    expected: Array
    onward: Array
    to_come: Array


class WorldScores:
    """``misfit`` says if the world fails to reproduce the expert."""

    def __init__(self, world: World, data: Dataset, rng: np.random.Generator) -> None:
        self.world = world
        self.data = data
        self.unit = world.prepared.reward_unit
        self.simulation = Simulation(world, data.allowed is not None, rng)
        self.rows = rows = world.prepared.logged(data)
        is_cut = rows.goes_on + rows.last == 0
        self.timeline = Timeline(t=data.t, reward=rows.reward, cut=is_cut)
        self.draws = [self._draw(rng) for _ in range(DRAWS)]
        # A last step has blocks of its own, since it may earn in another way.
        self.block = data.action + data.n_actions * (data.t + 1 == data.horizon)
        blocks = one_hot(self.block, 2 * data.n_actions)
        inverses = [novelty.inverse_grams(each.features, blocks, rows.weight * ~is_cut) for each in self.draws]
        self.inverses = np.mean(inverses, axis=0)
        self.experts_visits = self._totals(self.simulation.expert, self.simulation.expert.alive)
        self.misfit = self._misfit()

    def _draw(self, rng: np.random.Generator) -> _Draw:
        rows = self.rows
        simulation = self.simulation
        t = self.data.t
        u, following = self.world.hidden_draws(rows, rng)
        luck = Luck.draw(rng, self.world.laws, (len(u),))
        transitions = simulation.transitions(rows.state, u, self.data.action, t, luck)
        expected = np.mean([simulation.worth(each, t) for each in transitions], axis=0)
        to_come = expected - np.mean([each.reward for each in transitions], axis=0)
        onward = rows.goes_on * simulation.value_at(np.roll(rows.state, -1, axis=0), following, t + 1)
        return _Draw(simulation.features(rows.state, u, t), expected, onward, to_come)

    def _misfit(self) -> str | None:
        if (self.data.action != self.data.recommendation).any():
            return None
        whole = ~self.data.truncated | (self.data.lengths == self.world.steps)
        if not whole.all():
            return None
        logged = np.add.reduceat(self.data.reward, self.data.starts)
        mean = np.average(logged, weights=self.data.weight)
        simulated = self.unit * self.simulation.returns(self.simulation.expert).mean()
        if abs(simulated - mean) <= logged.std() * (MISFIT[0] / np.sqrt(len(logged)) + MISFIT[1]) + 0.01 * self.unit:
            return None
        return f"the expert earns {simulated:.4g} in it, and {mean:.4g} in the log"

    def __call__(self, policy: PolicyLike, discount: float = 1.0, override_cost: float = 0.0) -> Array:
        """One for each logged episode. Their mean is the policy's value, and their differences give a gain's error."""
        visits = self.simulation.expert if policy is follow else self.simulation.play(policy)
        mass = visits.alive * discount ** np.arange(len(visits.alive))[:, None]
        paid = override_cost * (mass * visits.overridden).sum(axis=0)
        simulated = self.unit * self.simulation.returns(visits, discount) - paid
        corrections = self._corrections(self._totals(visits, mass) - self.experts_visits)
        return simulated.mean() + self._spread(simulated) + corrections

    def of_expert(self) -> Array:
        """The logged returns, with the world's own future for an episode that was cut.

        Where the advice was not always followed, it is the simulated value with its correction.
        """
        data = self.data
        corrections = self._corrections(self.experts_visits)
        if (data.action != data.recommendation).any():
            return self(follow) + corrections
        last = data.starts + data.lengths - 1
        is_cut = data.truncated & (data.lengths < self.world.steps)
        to_come = self.unit * is_cut * np.mean([each.to_come[last] for each in self.draws], axis=0)
        simulated_length = self.simulation.expert.alive.sum(axis=0).mean()
        unseen_share = max(1 - data.lengths.mean() / simulated_length, 0) * is_cut.any()
        return np.add.reduceat(data.reward, data.starts) + to_come + unseen_share * corrections

    def _spread(self, simulated: Array) -> Array:
        """The simulation's own noise, laid on the logged episodes so that it adds to the standard error."""
        logged = len(self.data)
        noise = np.resize(simulated, logged)
        return (noise - np.average(noise, weights=self.data.weight)) * np.sqrt(logged / len(simulated))

    def _totals(self, visits: Visits, mass: Array) -> Array:
        """(blocks, features) of the simulated steps, for as many episodes as the log has."""
        actions = self.data.n_actions
        at_horizon = np.arange(len(mass))[:, None] + 1 == self.world.prepared.horizon
        blocks = one_hot((visits.action + actions * at_horizon).ravel(), 2 * actions) * mass.reshape(-1, 1)
        episodes = self.rows.weight[self.data.starts].sum()
        return blocks.T @ visits.features.reshape(len(blocks), -1) * episodes / self.simulation.count

    def _corrections(self, totals: Array) -> Array:
        """Draws of U agree only in what the log shows.

        The rest of their variance is information that is missing, and the correction and its error grow by the ratio.
        """

        def under(draw: _Draw) -> Array:
            features = Features(draw.features, self.block, self.inverses)
            return gains_over_log(self.timeline, Outlook(draw.expected, draw.expected, draw.onward, features, totals))

        draws = self.unit * np.array([under(draw) for draw in self.draws])
        each = draws.mean(axis=0)
        total = draws.var(axis=1).mean()
        if not total:
            return each
        agreed = total - draws.var(axis=0, ddof=1).mean()
        shown = np.clip(agreed / total, LEAST_SHOWN, 1)
        mean = np.average(each, weights=self.data.weight)
        return mean / shown + (each - mean) * np.sqrt(total / shown / each.var())
