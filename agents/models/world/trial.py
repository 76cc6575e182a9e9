"""Tries policies in a fitted world, and corrects what it finds by the log.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.models.world import novelty
from agents.models.world.stepping import Luck, Transition, show, transition
from agents.models.world.world import World
from confounded_envs import Dataset
from confounded_envs.rollouts.filters import Filters, LiveHistory
from confounded_envs.rollouts.policy import ask, follow, start_batch
from confounded_envs.support import Array, draw, one_hot

SIMULATED_ROWS = 30_000
LEAST_EPISODES = 200
EXAMPLES = 2000  # Observations that supply the idle columns.
DRAWS = 4  # Of U's path.
LEAST_SHOWN = 0.25  # The least share of the information that is taken to survive U's being hidden.
#: The expert's simulated return may miss the logged one by this many standard errors, and this share of its spread.
MISFIT = (3.0, 0.25)


class _Visits(NamedTuple):
    """Simulated steps, as (steps, episodes, ...). ``alive`` is the chance of having lasted so far."""

    features: Array
    action: Array
    overridden: Array
    alive: Array
    outcomes: list[tuple[Transition, Transition]]


@dataclass
class _Errors:
    """One draw of U on the log: each row's features, by how much it beat the model, and what should follow."""

    features: Array
    surprise: Array
    to_come: Array


class Trial:
    """Every policy meets the same simulated noise. ``misfit`` says if the world fails to reproduce the expert."""

    def __init__(self, world: World, data: Dataset, rng: np.random.Generator) -> None:
        self.world = world
        self.data = data
        self.prepared = world.prepared
        self.count = max(SIMULATED_ROWS // world.steps, LEAST_EPISODES)
        self.start = world.first_states(rng, self.count)
        self.luck = [Luck.draw(rng, world.laws, (self.count,)) for _ in range(world.steps)]
        self.uniforms = rng.random((world.steps, self.count))
        self.examples = world.examples(rng, EXAMPLES)
        self.others = rng.integers(EXAMPLES, size=(world.steps, self.count))
        self.bends = novelty.random_bends(rng, self.prepared.state.size + self.prepared.hidden_size)
        self.expert = self._simulate(follow)
        self.value = self._fit_value()

        self.rows = self.prepared.logged(data)
        # A last step has blocks of its own, since it may earn in another way.
        self.block = data.action + data.n_actions * (data.t + 1 == data.horizon)
        self.errors = [self._errors(rng) for _ in range(DRAWS)]
        blocks = one_hot(self.block, 2 * data.n_actions)
        known = self.rows.weight * (self.rows.goes_on + self.rows.last)
        self.inverses = np.mean([novelty.inverse_grams(each.features, blocks, known) for each in self.errors], axis=0)
        self.misfit = self._misfit()

    def _features(self, state: Array, u: Array, t: Any) -> Array:
        return novelty.features(self.bends, state, u, self.prepared.clock(t, len(u)))

    def _value_features(self, features: Array) -> Array:
        return np.hstack([features, features * features[:, 1:2]])

    def _worth(self, found: Transition, t: Any, discount: float = 1.0) -> Array:
        """The reward, and the value of what follows."""
        onward = self._value_features(self._features(found.state, found.u, t + 1)) @ self.value
        return found.reward + discount * found.goes_on * onward

    def _outcomes(self, state: Array, u: Array, action: Array, t: Any, luck: Luck) -> tuple[Transition, Transition]:
        clock = self.prepared.clock(t, len(u))
        taken = one_hot(action, self.prepared.n_actions).astype(np.float32)
        at_horizon = np.broadcast_to(t + 1 >= self.prepared.horizon, len(u)).astype(np.float32)
        first, second = (
            transition(self.world.laws, state, u, taken, clock, at_horizon, x) for x in (luck, luck.mirrored())
        )
        return first, second

    def _simulate(self, policy: Any) -> _Visits:
        prepared = self.prepared
        steps = self.world.steps
        count = self.count
        observations = np.empty((count, steps, prepared.state.encoding.width))
        zs = np.empty((count, steps, prepared.z.encoding.width))
        advice, actions = np.empty((2, count, steps), dtype=np.int64)
        (state, u) = self.start
        alive = np.ones((steps, count))
        filters = Filters()
        features = []
        outcomes = []
        start_batch(policy, count)
        for t, luck in enumerate(self.luck):
            shown = show(self.world.laws, state, u, prepared.clock(t, count), luck)
            observations[:, t] = prepared.state.written(state, self.examples[self.others[t]])
            zs[:, t] = prepared.z.written(shown.z)
            advice[:, t] = shown.advice
            allowed = None if self.data.allowed is None else shown.allowed > 0
            seen = observations[:, : t + 1], zs[:, : t + 1], advice[:, : t + 1], actions[:, :t]
            history = LiveHistory(*seen, np.arange(count), allowed)
            history.filters = filters
            answer = ask(policy, history, prepared.n_actions)
            actions[:, t] = draw(answer, self.uniforms[t]) if answer.ndim == 2 else answer
            features.append(self._features(state, u, t))
            outcomes.append(self._outcomes(state, u, actions[:, t], t, luck))
            state, u, goes_on = outcomes[-1][0][:3]
            alive[t + 1 :] *= goes_on
        return _Visits(np.array(features), actions.T, (actions != advice).T, alive, outcomes)

    def _fit_value(self) -> Array:
        """The expert's value, by least squares on what its simulated episodes go on to earn."""
        ahead = np.zeros(self.count)
        totals = []
        for found, _ in reversed(self.expert.outcomes):
            ahead = found.reward + found.goes_on * ahead
            totals.append(ahead)
        X = self._value_features(np.vstack(list(self.expert.features))).astype(float)
        weighted = X.T * self.expert.alive.ravel()
        return np.linalg.solve(weighted @ X + np.eye(X.shape[1]), weighted @ np.concatenate(totals[::-1])).astype(
            np.float32
        )

    def _errors(self, rng: np.random.Generator) -> _Errors:
        rows = self.rows
        t = self.data.t
        u, following = self.world.hidden_draws(rows, rng)
        luck = Luck.draw(rng, self.world.laws, (len(u),))
        outcomes = self._outcomes(rows.state, u, self.data.action, t, luck)
        expected = np.mean([self._worth(each, t) for each in outcomes], axis=0)
        to_come = expected - np.mean([each.reward for each in outcomes], axis=0)
        onward = self._value_features(self._features(np.roll(rows.state, -1, axis=0), following, t + 1)) @ self.value
        surprise = (rows.reward + rows.goes_on * onward - expected) * (rows.goes_on + rows.last)
        return _Errors(self._features(rows.state, u, t), surprise, to_come)

    def _returns(self, visits: _Visits, discount: float = 1.0) -> Array:
        """Each simulated episode's. The value network takes out most of the noise, and leaves the mean as it is."""
        total = np.zeros(self.count)
        carried = np.zeros(self.count)
        for t, (first, second) in enumerate(visits.outcomes):
            worth = [self._worth(each, t, discount) for each in (first, second)]
            total += discount**t * visits.alive[t] * np.mean(worth, axis=0) - carried
            carried = discount**t * visits.alive[t] * (worth[0] - first.reward)
        return total - carried

    def _misfit(self) -> str | None:
        if (self.data.action != self.data.recommendation).any():
            return None
        unit = self.prepared.reward_unit
        whole = ~self.data.truncated | (self.data.lengths == self.world.steps)
        if not whole.all():
            return None
        logged = np.add.reduceat(self.data.reward, self.data.starts)
        mean = np.average(logged, weights=self.data.weight)
        simulated = unit * self._returns(self.expert).mean()
        if abs(simulated - mean) <= logged.std() * (MISFIT[0] / np.sqrt(len(logged)) + MISFIT[1]) + 0.01 * unit:
            return None
        return f"the expert earns {simulated:.4g} in it, and {mean:.4g} in the log"

    def scores(self, policy: Any, discount: float = 1.0, override_cost: float = 0.0) -> Array:
        """One for each logged episode. Their mean is the policy's value, and their differences give a gain's error."""
        visits = self.expert if policy is follow else self._simulate(policy)
        mass = visits.alive * discount ** np.arange(len(visits.alive))[:, None]
        paid = override_cost * (mass * visits.overridden).sum(axis=0)
        simulated = self.prepared.reward_unit * self._returns(visits, discount) - paid
        corrections = self._corrections(self._demand(visits, mass) - self._demand(self.expert, self.expert.alive))
        return simulated.mean() + self._spread(simulated) + self.prepared.reward_unit * corrections

    def experts_scores(self) -> Array:
        """The logged returns, with the model's own future for an episode that was cut. Where the advice was not
        always followed, the simulated value with its correction.
        """
        data = self.data
        unit = self.prepared.reward_unit
        corrections = unit * self._corrections(self._demand(self.expert, self.expert.alive))
        if (data.action != data.recommendation).any():
            return self.scores(follow) + corrections
        last = data.starts + data.lengths - 1
        is_cut = data.truncated & (data.lengths < self.world.steps)
        to_come = unit * is_cut * np.mean([each.to_come[last] for each in self.errors], axis=0)
        unseen_share = max(1 - data.lengths.mean() / self.expert.alive.sum(axis=0).mean(), 0) * is_cut.any()
        return np.add.reduceat(data.reward, data.starts) + to_come + unseen_share * corrections

    def _spread(self, simulated: Array) -> Array:
        """The simulation's own noise, laid on the logged episodes so that it adds to the standard error."""
        logged = len(self.data)
        noise = np.resize(simulated, logged)
        return (noise - np.average(noise, weights=self.data.weight)) * np.sqrt(logged / self.count)

    def _demand(self, visits: _Visits, mass: Array) -> Array:
        """(blocks, features): the totals that the weighted logged rows must match."""
        actions = self.prepared.n_actions
        at_horizon = np.arange(len(mass))[:, None] + 1 == self.prepared.horizon
        blocks = one_hot((visits.action + actions * at_horizon).ravel(), 2 * actions) * mass.reshape(-1, 1)
        episodes = self.rows.weight[self.data.starts].sum()
        return blocks.T @ visits.features.reshape(len(blocks), -1) * episodes / self.count

    def _corrections(self, demand: Array) -> Array:
        """Draws of U agree only in what the log shows. The rest of their variance is information that is missing, and
        the correction and its error grow by the ratio of the two.
        """
        slopes = np.einsum("bfg,bg->bf", self.inverses, demand)[self.block]
        rows = [(each.features * slopes).sum(axis=1) * each.surprise for each in self.errors]
        draws = np.add.reduceat(np.array(rows), self.data.starts, axis=1)
        each = draws.mean(axis=0)
        total = draws.var(axis=1).mean()
        if not total:
            return each
        agreed = total - draws.var(axis=0, ddof=1).mean()
        shown = np.clip(agreed / total, LEAST_SHOWN, 1)
        mean = np.average(each, weights=self.data.weight)
        return mean / shown + (each - mean) * np.sqrt(total / shown / each.var())
