"""What the count model hands the scorer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from agents.models.counts.latent import LatentModel, row_weights
from agents.models.counts.planning import Planner
from agents.models.scorer import Features, Outlook, Timeline, gains_over_log
from agents.regression.cells import cell_grams, cell_sums
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

CELL_RIDGE = 0.5  # Rows' worth. It keeps the weights finite in a cell whose few rows have like beliefs.


def latent_gains(
    model: LatentModel, data: Dataset, discount: float = 1.0, low_variance: bool = False
) -> Callable[[Array], Array]:
    """A function from a policy's (rows, actions) chances to each episode's gain over the advice.

    The policy is summarised by its mean chances given the state and U, at the logged histories. An overridden row
    starts with a weight of -1, so its own outcome is taken back in full. With ``low_variance`` every weight starts at
    0, and where cells have few rows the gain leans towards the model's.
    """
    state = model.states_of(data.observation)
    planner = Planner(model, discount)
    states, actions, levels = model.counts.shape
    belief = model.beliefs_before_outcome(data)
    cell = state * actions + data.action
    taken = one_hot(data.action, actions)
    each = np.arange(len(state))
    timeline = Timeline.of_log(data, discount)
    seen = ~timeline.cut
    weight = row_weights(data)
    gram = cell_grams(cell, belief * (seen * weight**0.5)[:, None], states * actions) + CELL_RIDGE * np.eye(levels)
    features = Features(belief, cell, np.linalg.inv(gram))
    steps = [data.rows_at(t) for t in range(data.horizon)]

    def mass(chances: Array, rows: Array) -> Array:
        """``[state, action, u]``."""
        parts = (chances[rows, :, None] * belief[rows, None]).reshape(len(rows), actions * levels)
        return cell_sums(state[rows], parts, states, weight[rows]).reshape(states, actions, levels)

    def q_of(usual: Array) -> Array:
        """(rows, actions)."""
        q = np.empty((len(state), actions))
        value = None
        for rows in reversed(steps):
            table = planner.backup(value).mean
            q[rows] = np.einsum("nu,nau->na", belief[rows], table[state[rows]])
            value = (usual * table).sum(axis=1)
        return q

    def visits(chances: Array, usual: Array) -> Array:
        """(cells, u), less the log's. Each change of action is carried forward through the model."""
        shift, total = np.zeros((2, states, actions, levels))
        for t, rows in enumerate(steps):
            shift = planner.flow(shift)[:, None] * usual + discount**t * mass(chances - taken, rows)
            total += shift
        return total.reshape(-1, levels)

    def over_log(chances: Array) -> Array:
        if np.array_equal(chances, taken):
            return np.zeros(len(data))
        usual = mass(chances, each) + 1e-3 * model.advice
        usual /= usual.sum(axis=1, keepdims=True)
        q = q_of(usual)
        chosen = (chances * q).sum(axis=1)
        first = timeline.delay * (chances - taken)[each, data.action] * seen * (not low_variance)
        unmet = visits(chances, usual) - cell_sums(cell, first[:, None] * belief, states * actions, weight)
        outlook = Outlook(q[each, data.action], chosen, timeline.following(chosen), features, unmet, first)
        return gains_over_log(timeline, outlook)

    following = over_log(one_hot(data.recommendation, actions))
    return lambda chances: over_log(chances) - following
