"""What the two standard estimators share: a state, the expert's chances in it, and a way to treat the advice.

Both assume that nothing hidden confounds the log, given the state x. The advice b is then only a draw from the
expert's chances mu(b | x), and a policy that reads it acts, on average, as

    pi(a | x) = sum over b of mu(b | x) pi(a | x, b).

They must not condition on the advice. In a log it equals the action, so no row shows an override.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures, scale

from confounded_envs import Dataset, Policy
from confounded_envs.rollouts.policy import action_probabilities
from confounded_envs.support import Array, draw, one_hot

KNOTS = (-1.0, 0.0, 1.0)  # In standard deviations.
MOST_CROSSED = 10  # Columns. With more, their products would outnumber what a log can fit.
MOST_SLOPES = 200  # A slope on each proxy, for each level of a category.
FADES = (0.5, 0.9)
LEAST_CHANCE = 0.005


class UnconfoundedEstimator:
    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    def fit(self, data: Dataset) -> None:
        self.data = data.flattened()
        self.features = state_features(self.data)
        self.expert = expert_chances(self.features, self.data)


def memory_of(columns: Array, data: Dataset) -> Array:
    """For each row, fading averages of the earlier steps of its episode. One step alone has none."""
    if data.horizon == 1:
        return columns[:, :0]
    fades = np.repeat(FADES, columns.shape[1])
    repeated = np.tile(columns, len(FADES))
    memory = np.zeros_like(repeated)
    for t in range(1, data.lengths.max()):
        rows = data.rows_at(t)
        memory[rows] = fades * memory[rows - 1] + (1 - fades) * repeated[rows - 1]
    return memory


def state_features(data: Dataset) -> Array:
    """Indicators of categories, curves in the numbers and proxies, some products, and a memory of the episode."""
    is_category = np.array(data.categorical, dtype=bool)
    proxies = scale(np.hstack([data.z, data.w])) if data.z.size + data.w.size else data.z
    measured = data.observation[:, ~is_category]
    numbers = np.hstack([scale(measured) if measured.size else measured, proxies]).clip(-4, 4)
    parts = [np.ones((len(numbers), 1)), numbers]
    for column in data.observation[:, is_category].T:
        indicators = column[:, None] == np.unique(column)
        parts.append(indicators)
        if indicators.shape[1] * proxies.shape[1] <= MOST_SLOPES:
            parts += [indicators * proxy[:, None] for proxy in proxies.T]
    parts += [np.maximum(numbers - knot, 0) for knot in KNOTS]
    if 2 <= numbers.shape[1] <= MOST_CROSSED:
        parts.append(PolynomialFeatures((2, 2), interaction_only=True, include_bias=False).fit_transform(numbers))
    parts.append(memory_of(np.hstack([proxies, one_hot(data.action, data.n_actions)]), data))
    return np.hstack(parts)


def expert_chances(features: Array, data: Dataset) -> Array:
    """(rows, actions): mu, by logistic regression. No action is quite impossible."""
    chances = one_hot(data.action, data.n_actions)
    if len(np.unique(data.action)) > 1:
        model = LogisticRegression(max_iter=1000, tol=1e-3).fit(features, data.action)
        chances[:, model.classes_] = model.predict_proba(features)
    chances = np.maximum(chances, LEAST_CHANCE)
    return chances / chances.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Replay:
    """A policy led along the logged actions.

    Attributes:
        averaged: (rows, actions), its chances averaged over the advice.
        as_advised: (rows, actions), its chances under the logged advice, which is one draw from that average.
        advice: (rows,), the advice that it remembers.
    """

    averaged: Array
    as_advised: Array
    advice: Array


def replay(policy: Policy, data: Dataset, expert: Array, rng: np.random.Generator) -> Replay:
    """Had the policy taken the logged action a, it would not always have been advised to.

    So the advice that it remembers is drawn anew, in proportion to mu(b | x) pi(a | x, b).
    """
    averaged = np.empty_like(expert)
    as_advised = np.empty_like(expert)
    advice = data.recommendation.copy()
    for t in range(data.lengths.max()):
        rows = data.rows_at(t)
        each = np.arange(len(rows))
        history = data.history(t)
        earlier = advice[rows[:, None] + np.arange(-t, 0)]
        chances = np.empty((len(rows), data.n_actions, data.n_actions))  # By row, advice and action.
        for advised in range(data.n_actions):
            recommendations = np.column_stack([earlier, np.full(len(rows), advised)])
            imagined = replace(history, recommendations=recommendations)
            chances[:, advised] = action_probabilities(policy, imagined, data.n_actions)
        joint = expert[rows, :, None] * chances
        averaged[rows] = joint.sum(axis=1)
        as_advised[rows] = chances[each, data.recommendation[rows]]
        odds = joint[each, :, data.action[rows]] + 1e-300  # Where the policy never acts so, any advice will do.
        advice[rows] = draw(odds / odds.sum(axis=1, keepdims=True), rng.random(len(rows)))
    return Replay(averaged, as_advised, advice)
