"""Whether an action still has an effect after the state and U have passed it on, which counts cannot represent.

See "Latent counts" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from agents.core.folds import clusters
from agents.models.counts.latent import row_weights
from agents.models.counts.plan import counts_of
from agents.models.evidence import Evidence, once
from agents.models.scorer import Timeline
from agents.regression.cells import cell_grams, cell_sums
from confounded_envs.support import Array, counted, one_hot

MAX_DELAY = 8
LEVEL = 1e-3  # For all delays together.
#: A partial correlation. An earlier action is also a sign of U, so too coarse a U shows as a slight effect.
LEAST_EFFECT = 0.05


@once
def delayed_effect(log: Evidence) -> str | None:
    """In words, if an earlier action predicts the reward or the next state, given this state, action and belief."""
    data = log.data
    model = counts_of(log)
    state = model.states_of(data.observation)
    belief = model.beliefs_before_outcome(data)
    timeline = Timeline.of_log(data)
    weight = row_weights(data)
    cell = 2 * (state * data.n_actions + data.action) + (data.t + 1 == data.horizon)
    usual_reward = np.bincount(state, weight * data.reward) / (np.bincount(state, weight) + 1e-300)
    outcomes = np.column_stack([data.reward, timeline.following(usual_reward[state])])
    cluster = clusters(data)[data.episode]
    delays = range(1, min(int(data.lengths.max()), MAX_DELAY + 1))
    found = []
    for delay in delays:
        rows = np.flatnonzero((data.t >= delay) & ~timeline.cut)
        earlier = one_hot(data.action[rows - delay], data.n_actions)[:, 1:]
        left = _unexplained(np.hstack([outcomes[rows], earlier]), cell[rows], belief[rows], weight[rows])
        for later, (y, whole) in enumerate(zip(left.T[:2], outcomes.T, strict=True)):
            if y @ y > 1e-6 * len(y) * whole.var() > 0:
                chance, size = _score_test(y, left[:, 2:], cluster[rows])
                if chance < LEVEL / (2 * len(delays)) and size > LEAST_EFFECT:
                    found.append((size, delay + later))
    if not found:
        return None
    return f"an action has an effect {counted(max(found)[1], 'step')} later that neither the state nor the proxies show"


def _unexplained(columns: Array, cell: Array, belief: Array, weight: Array) -> Array:
    """The weighted residuals of a regression on the belief, within each cell."""
    cells, cell = np.unique(cell, return_inverse=True)
    belief, columns = (each * np.sqrt(weight)[:, None] for each in (belief, columns))
    inverses = np.linalg.inv(cell_grams(cell, belief, len(cells)) + 1e-8 * np.eye(belief.shape[1]))
    slopes = (np.einsum("cuv,cv->cu", inverses, cell_sums(cell, belief, len(cells), each)) for each in columns.T)
    return columns - np.column_stack([(each[cell] * belief).sum(axis=1) for each in slopes])


def _score_test(y: Array, X: Array, cluster: Array) -> tuple[float, float]:
    """The p-value of no relation, with each cluster as one draw, and the multiple correlation."""
    scores = cell_sums(cluster, X, cluster.max() + 1, y)
    total = scores.sum(axis=0)
    statistic = total @ np.linalg.pinv(scores.T @ scores) @ total
    explained = total @ np.linalg.pinv(X.T @ X) @ total / (y @ y)
    return float(stats.chi2.sf(statistic, X.shape[1])), float(np.sqrt(explained))
