"""Logs episodes in a world as a real log was made: with its overrides, its unrecorded advice and its cuts."""

from __future__ import annotations

import numpy as np
from sklearn.linear_model import LogisticRegression

from agents.regression.sample import subsample
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset, History, collect
from confounded_envs.data.episode_arrays import STEP_FIELDS
from confounded_envs.support import Array, one_hot
from confounded_envs.support.gym_types import SingleOrVector


class LoggingPolicy:
    """The advice or, where the log did not always take it, a regression of the action on this step."""

    def __init__(self, log: Dataset) -> None:
        self.n_actions = log.n_actions
        self.advised_share = log.advised.mean()
        self.follows = bool((log.advised & (log.action == log.recommendation)).all())
        self.taken = np.unique(log.action)
        self.regression = None
        if not self.follows and len(self.taken) > 1:
            rows = subsample(log, np.random.default_rng(0))
            seen = np.hstack([log.observation, log.z])[rows]
            self.scaling = Scaling.fit(seen, KNEE)
            X = self._inputs(seen, log.recommendation[rows], log.advised[rows])
            self.regression = LogisticRegression(solver="newton-cg").fit(X, log.action[rows])

    def _inputs(self, seen: Array, advice: Array, advised: Array) -> Array:
        return np.hstack([self.scaling(seen), one_hot(np.where(advised, advice, -1), self.n_actions)])

    def _chances(self, seen: Array, advice: Array, advised: bool) -> Array:
        if self.regression is None:
            return one_hot(advice if self.follows else np.full(len(advice), self.taken[0]), self.n_actions)
        chances = self.regression.predict_proba(self._inputs(seen, advice, np.array(advised)))
        return chances @ one_hot(self.regression.classes_, self.n_actions)

    def _by_kind(self, seen: Dataset | History) -> tuple[Array, Array]:
        """The chance of each action with its advice recorded, and that without."""
        inputs = np.hstack([seen.observation, seen.z]), seen.recommendation
        share = self.advised_share
        return share * self._chances(*inputs, True), (1 - share) * self._chances(*inputs, False)

    def act(self, seen: History) -> Array:
        chances = np.add(*self._by_kind(seen))
        if seen.allowed is None:
            return chances
        chances = (chances + 1e-12) * seen.allowed
        return chances / chances.sum(axis=1, keepdims=True)

    def as_recorded(self, data: Dataset, rng: np.random.Generator) -> Dataset:
        """Some of its own episodes, less the advice that it would not have recorded."""
        if self.advised_share == 1:
            return data
        advised, unadvised = (each[np.arange(len(data.action)), data.action] for each in self._by_kind(data))
        is_advised = rng.random(len(advised)) * (advised + unadvised) < advised
        advice = np.where(is_advised, data.recommendation, data.action)
        return data.replace(recommendation=advice, advised=is_advised, randomized=~is_advised, propensity=None)


def logged_like(
    log: Dataset, policy: LoggingPolicy, world: SingleOrVector, episodes: int, rng: np.random.Generator
) -> Dataset:
    data = collect(world, episodes, int(rng.integers(2**31)), policy=None if policy.follows else policy)
    data = policy.as_recorded(data.replace(final={}), rng)
    steps = data.horizon
    is_cut = log.truncated & (log.lengths < steps)
    if not is_cut.any():
        return data
    hazard = np.bincount(log.lengths[is_cut] - 1, minlength=steps) / np.bincount(log.t, minlength=steps).clip(1)
    # Every episode is at last cut at a step where it could not go on anyway.
    is_due = np.column_stack([rng.random((episodes, steps)) < hazard, np.ones(episodes, dtype=bool)])
    due = is_due.argmax(axis=1) + 1
    kept = data.t < due[data.episode]
    arrays = {name: values[kept] for name in STEP_FIELDS if (values := getattr(data, name)) is not None}
    return data.replace(**arrays, lengths=np.minimum(data.lengths, due), truncated=due <= data.lengths, timed_out=None)
