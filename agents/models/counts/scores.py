"""What the count model hands the scorer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from agents.models.counts.latent import LatentModel, row_weights
from agents.models.counts.planning import Planner
from agents.models.scorer import Features, Outlook, Timeline, gains_over_log
from agents.regression.cells import cell_grams, cell_sums
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

CELL_RIDGE = 0.5  # Rows' worth. It keeps the weights finite in a cell whose few rows have like beliefs.
POOLED_ROWS = 5.0  # What a policy does at all steps counts as so many rows, beside those of one step.


class CountScores:
    """Each episode's score under a policy, which is given as (rows, actions) chances.

    The policy is summarised by its mean chances given the step, the state and U, at the logged histories. An overridden
    row starts with a weight of -1, so its own outcome is taken back in full. With ``low_variance`` every weight starts
    at 0, and where cells have few rows the gain leans towards the model's.
    """

    def __init__(self, model: LatentModel, data: Dataset, discount: float = 1.0, low_variance: bool = False) -> None:
        self.model = model
        self.data = data
        self.low_variance = low_variance
        self.planner = Planner(model, discount)
        self.timeline = Timeline.of_log(data, discount)
        self.state = model.states_of(data.observation)
        self.belief = model.beliefs_before_outcome(data)
        self.weight = row_weights(data)
        self.taken = one_hot(data.action, data.n_actions)
        self.steps = [data.rows_at(t) for t in range(data.horizon)]
        states, actions, levels = model.counts.shape
        cell = self.state * actions + data.action
        gram = cell_grams(cell, self.belief * (~self.timeline.cut * self.weight**0.5)[:, None], states * actions)
        self.features = Features(self.belief, cell, np.linalg.inv(gram + CELL_RIDGE * np.eye(levels)))

    def gains(self, chances: Array) -> Array:
        """Over the advice."""
        return self._earned_over_log(chances) - self._following

    def totals(self, chances: Array, amounts: Array) -> Array:
        """Of an amount that each row brings before its action, over the policy's own episodes."""
        timeline = replace(self.timeline, reward=self.timeline.following(amounts))
        logged = timeline.by_episode(timeline.delay * amounts)
        return logged + self._over_log(chances, timeline, self.planner.ahead, amounts)

    @cached_property
    def _following(self) -> Array:
        return self._earned_over_log(one_hot(self.data.recommendation, self.data.n_actions))

    def _earned_over_log(self, chances: Array) -> Array:
        nothing = np.zeros(len(chances))
        return self._over_log(chances, self.timeline, lambda value: self.planner.backup(value).mean, nothing)

    def _mass(self, values: Array, rows: Array) -> Array:
        """``[state, column, u]``, the totals of (rows, columns) values."""
        states, _, levels = self.model.counts.shape
        parts = (values[rows, :, None] * self.belief[rows, None]).reshape(len(rows), values.shape[1] * levels)
        return cell_sums(self.state[rows], parts, states, self.weight[rows]).reshape(states, values.shape[1], levels)

    def _means(self, values: Array, otherwise: Array | float) -> Callable[[Array], Array]:
        """From one step's rows to ``[state, column, u]`` means, which lean on those of all steps."""
        ones = np.ones((len(values), 1))

        def shrunk(rows: Array, prior: Array | float, worth: float) -> Array:
            return (self._mass(values, rows) + worth * prior) / (self._mass(ones, rows) + worth)

        pooled = shrunk(np.arange(len(values)), otherwise, 1e-3)
        return lambda rows: shrunk(rows, pooled, POOLED_ROWS)

    def _over_log(
        self, chances: Array, timeline: Timeline, backup: Callable[[Array | None], Array], amounts: Array
    ) -> Array:
        """``backup`` gives ``q[state, action, u]`` from the next step's value, which includes its ``amounts``."""
        if np.array_equal(chances, self.taken):
            return np.zeros(len(self.data))
        usual = self._means(chances, self.model.advice)
        brought = self._means(amounts[:, None], float(amounts.mean()))
        q = np.empty_like(self.taken, dtype=float)
        value = None
        for rows in reversed(self.steps):
            table = backup(value)
            q[rows] = np.einsum("nu,nau->na", self.belief[rows], table[self.state[rows]])
            value = (usual(rows) * table).sum(axis=1) + (brought(rows)[:, 0] if amounts.any() else 0)

        changes = chances - self.taken
        shift, visits = np.zeros((2, *self.model.counts.shape))
        for t, rows in enumerate(self.steps):
            shift = self.planner.flow(shift)[:, None] * usual(rows) + timeline.discount**t * self._mass(changes, rows)
            visits += shift

        first = timeline.delay * (changes * self.taken).sum(axis=1) * ~timeline.cut * (not self.low_variance)
        unmet = visits - self._mass(first[:, None] * self.taken, np.arange(len(first)))
        unmet = unmet.reshape(-1, self.model.levels)
        chosen = (chances * q).sum(axis=1)
        logged = (self.taken * q).sum(axis=1)
        outlook = Outlook(logged, chosen, timeline.following(chosen), self.features, unmet, first)
        return gains_over_log(timeline, outlook)
