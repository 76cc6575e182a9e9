"""Plays policies in a fitted world."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world import novelty
from agents.models.world.networks import single
from agents.models.world.stepping import Luck, Transition, show
from agents.models.world.world import World
from confounded_envs.rollouts.filters import Filters, LiveHistory
from confounded_envs.rollouts.policy import PolicyLike, ask, follow, start_batch
from confounded_envs.support import Array, draw

SIMULATED_ROWS = 30_000
LEAST_EPISODES = 200
EXAMPLES = 2000  # Observations that supply the idle columns.


class Visits(NamedTuple):
    """Simulated steps, as (steps, episodes, ...). ``alive`` is the chance of having lasted so far."""

    features: Array
    action: Array
    overridden: Array
    alive: Array
    transitions: list[list[Transition]]


class Simulation:
    """Every policy meets the same noise. ``expert`` has the expert's steps, and ``value`` what they go on to earn."""

    def __init__(self, world: World, has_masks: bool, rng: np.random.Generator) -> None:
        self.world = world
        self.has_masks = has_masks
        self.prepared = world.prepared
        self.count = max(SIMULATED_ROWS // world.steps, LEAST_EPISODES)
        self.start = world.first_states(rng, self.count)
        self.luck = [Luck.draw(rng, world.laws, (self.count,)) for _ in range(world.steps)]
        self.uniforms = rng.random((world.steps, self.count))
        self.examples = world.examples(rng, EXAMPLES)
        self.others = rng.integers(EXAMPLES, size=(world.steps, self.count))
        self.bends = novelty.random_bends(rng, self.prepared.state.size + self.prepared.hidden_size)
        self.expert = self.play(follow)
        self.value = self._fit_value()

    def features(self, state: Array, u: Array, t: Array | int) -> Array:
        return novelty.features(self.bends, state, u, self.prepared.clock(t, len(u)))

    def _value_features(self, features: Array) -> Array:
        return np.hstack([features, features * features[:, 1:2]])

    def value_at(self, state: Array, u: Array, t: Array | int) -> Array:
        return self._value_features(self.features(state, u, t)) @ self.value

    def worth(self, found: Transition, t: Array | int, discount: float = 1.0) -> Array:
        """The reward, and the value of what follows."""
        return found.reward + discount * found.goes_on * self.value_at(found.state, found.u, t + 1)

    def transitions(self, state: Array, u: Array, action: Array, t: Array | int, luck: Luck) -> list[Transition]:
        """Under this luck, and under its mirror."""
        return [self.world.transition(state, u, action, t, each) for each in (luck, luck.mirrored())]

    def play(self, policy: PolicyLike) -> Visits:
        prepared = self.prepared
        steps = self.world.steps
        count = self.count
        observations = np.empty((count, steps, prepared.state.encoding.width))
        zs = np.empty((count, steps, prepared.z.encoding.width))
        advice, actions = np.empty((2, count, steps), dtype=np.int64)
        state, u = self.start
        alive = np.ones((steps, count))
        filters = Filters()
        features = []
        transitions = []
        start_batch(policy, count)
        for t, luck in enumerate(self.luck):
            shown = show(self.world.laws, state, u, prepared.clock(t, count), luck)
            observations[:, t] = prepared.state.written(state, self.examples[self.others[t]])
            zs[:, t] = prepared.z.written(shown.z)
            advice[:, t] = shown.advice
            allowed = shown.allowed > 0 if self.has_masks else None
            seen = observations[:, : t + 1], zs[:, : t + 1], advice[:, : t + 1], actions[:, :t]
            history = LiveHistory(*seen, np.arange(count), allowed)
            history.filters = filters
            answer = ask(policy, history, prepared.n_actions)
            actions[:, t] = draw(answer, self.uniforms[t]) if answer.ndim == 2 else answer
            features.append(self.features(state, u, t))
            transitions.append(self.transitions(state, u, actions[:, t], t, luck))
            state, u, goes_on = transitions[-1][0][:3]
            alive[t + 1 :] *= goes_on
        return Visits(np.array(features), actions.T, (actions != advice).T, alive, transitions)

    def _fit_value(self) -> Array:
        """The expert's value, by least squares on what its simulated episodes go on to earn."""
        ahead = np.zeros(self.count)
        totals = []
        for found, _ in reversed(self.expert.transitions):
            ahead = found.reward + found.goes_on * ahead
            totals.append(ahead)
        X = self._value_features(np.vstack(list(self.expert.features))).astype(float)
        weighted = X.T * self.expert.alive.ravel()
        return single(np.linalg.solve(weighted @ X + np.eye(X.shape[1]), weighted @ np.concatenate(totals[::-1])))

    def returns(self, visits: Visits, discount: float = 1.0) -> Array:
        """Each simulated episode's. The value network takes out most of the noise, and leaves the mean as it is."""
        total = np.zeros(self.count)
        carried = np.zeros(self.count)
        for t, (first, second) in enumerate(visits.transitions):
            worth = [self.worth(each, t, discount) for each in (first, second)]
            total += discount**t * visits.alive[t] * np.mean(worth, axis=0) - carried
            carried = discount**t * visits.alive[t] * (worth[0] - first.reward)
        return total - carried
