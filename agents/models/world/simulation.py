"""Plays policies in a fitted world."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.models.world import novelty
from agents.models.world.networks import single
from agents.models.world.stepping import Luck, Position, Transition, show, untried
from agents.models.world.world import World
from confounded_envs.rollouts.filters import Filters, LiveHistory
from confounded_envs.rollouts.policy import PolicyLike, ask, follow, start_batch
from confounded_envs.support import Array, draw

SIMULATED_ROWS = 30_000
LEAST_EPISODES = 200
EXAMPLES = 2000  # Observations that supply the idle columns.


class Visits(NamedTuple):
    """Simulated steps, as (steps, episodes, ...). ``alive`` is the chance of having lasted so far.

    The observation, Z and W are in the log's own columns. ``untried`` is as in ``stepping.py``, of the action taken.
    ``no_choice`` marks the steps at which other actions were allowed, and all but one are untried.
    """

    observation: Array
    z: Array
    w: Array
    advice: Array
    action: Array
    overridden: Array
    alive: Array
    untried: Array
    no_choice: Array
    transitions: list[list[Transition]]


class Simulation:
    """Every policy meets the same noise. ``expert`` has the expert's steps, and ``value`` what they go on to earn."""

    def __init__(self, world: World, has_masks: bool, rng: np.random.Generator, overridden: float = 0.0) -> None:
        self.world = world
        self.has_masks = has_masks
        self.overridden = overridden
        self.prepared = world.prepared
        self.count = max(SIMULATED_ROWS // world.steps, LEAST_EPISODES)
        self.start = world.first_positions(rng, self.count)
        self.luck = [Luck.draw(rng, world.laws, (self.count,)) for _ in range(world.steps)]
        self.uniforms = rng.random((world.steps, self.count))
        self.examples = world.examples(rng, EXAMPLES)
        self.others = rng.integers(EXAMPLES, size=(world.steps, self.count))
        self.bends = novelty.random_bends(rng, self.prepared.state.size + self.prepared.hidden_size)
        self.expert = self.play(follow)
        self.value = self._fit_value()

    def _value_features(self, now: Position, t: Array | int) -> Array:
        clock = self.prepared.clock(t, len(now.u))
        features = np.hstack([novelty.features(self.bends, now.state, now.u, clock), now.recalled(self.world.laws)])
        return np.hstack([features, features * features[:, 1:2]])

    def worth(self, found: Transition, t: Array | int, discount: float = 1.0) -> Array:
        """The reward, and the value of what follows."""
        return found.reward + discount * found.goes_on * (self._value_features(found.position, t + 1) @ self.value)

    def play(self, policy: PolicyLike) -> Visits:
        prepared = self.prepared
        steps = self.world.steps
        count = self.count
        observations = np.empty((count, steps, prepared.state.encoding.width))
        zs = np.empty((count, steps, prepared.z.encoding.width))
        ws = np.empty((steps, count, prepared.w.encoding.width))
        advice, actions = np.empty((2, count, steps), dtype=np.int64)
        now = self.start
        alive = np.ones((steps, count))
        is_untried, no_choice = np.empty((2, steps, count))
        filters = Filters()
        transitions = []
        start_batch(policy, count)
        for t, luck in enumerate(self.luck):
            shown = show(self.world.laws, now, prepared.clock(t, count), luck)
            observations[:, t] = prepared.state.written(now.state, self.examples[self.others[t]])
            zs[:, t] = prepared.z.written(shown.z)
            ws[t] = prepared.w.written(shown.w)
            advice[:, t] = shown.advice
            allowed = shown.allowed > 0 if self.has_masks else None
            seen = observations[:, : t + 1], zs[:, : t + 1], advice[:, : t + 1], actions[:, :t]
            history = LiveHistory(*seen, np.arange(count), allowed)
            history.filters = filters
            answer = ask(policy, history, prepared.n_actions)
            actions[:, t] = draw(answer, self.uniforms[t]) if answer.ndim == 2 else answer
            unknown = untried(self.world.laws, shown, self.overridden)
            is_untried[t] = unknown[np.arange(count), actions[:, t]]
            no_choice[t] = ((unknown == 0).sum(axis=1) < 2) & (shown.allowed.sum(axis=1) > 1)
            lucks = luck, luck.mirrored()
            transitions.append([self.world.transition(now, shown.unseen, actions[:, t], t, each) for each in lucks])
            now, goes_on = transitions[-1][0][:2]
            alive[t + 1 :] *= goes_on
        columns = observations.swapaxes(0, 1), zs.swapaxes(0, 1), ws, advice.T
        return Visits(*columns, actions.T, (actions != advice).T, alive, is_untried, no_choice, transitions)

    def _fit_value(self) -> Array:
        """The expert's value, by least squares on what its simulated episodes go on to earn."""
        ahead = np.zeros(self.count)
        totals = []
        for found, _ in reversed(self.expert.transitions):
            ahead = found.reward + found.goes_on * ahead
            totals.append(ahead)
        visited = [self.start, *(found.position for found, _ in self.expert.transitions[:-1])]
        X = np.vstack([self._value_features(now, t) for t, now in enumerate(visited)], dtype=float)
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
