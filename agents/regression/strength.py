"""How much one proxy says about the other, by canonical correlations.

See "Checks" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.regression.cells import MAX_LEVELS
from agents.regression.ridge import column_space, residuals_after
from agents.regression.sample import Sample
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.sized_bases import rich_basis
from confounded_envs.support import Array, cell_index, one_hot

WEAK_F = 10.0  # The usual rule of thumb for a first-stage F statistic.
MAX_ROWS = 20_000
RICH_COLUMNS = 8  # A rich basis in more would have too many features for the rows.
MAX_LINEAR_COLUMNS = 500
ROUNDING = 100.0  # How much coarser than an SVD ``residuals_after`` can be, as it squares its matrix.


def significant_rank(correlations: Array, n: float, shape: tuple[int, int], level: float = 1e-3) -> int:
    """How many canonical correlations differ from zero, by Bartlett's tests. With n infinite, all that are not zero."""
    if np.isinf(n):
        return int((correlations > 1e-7).sum())
    tails = np.cumsum(-n * np.log1p(-np.minimum(correlations[::-1] ** 2, 1 - 1e-12)))[::-1]
    for rank, statistic in enumerate(tails):
        if statistic < stats.chi2.isf(level, max((shape[0] - rank) * (shape[1] - rank), 1)):
            return rank
    return len(tails)


@dataclass(frozen=True)
class Strength:
    """The association of a proxy with its instruments, given the state.

    Attributes:
        f_statistic: the first-stage F statistic of the best-predicted direction of the proxy.
        rank: how many directions of the proxy the instruments are shown to predict.
        directions: how many directions the proxy has.
    """

    f_statistic: float
    rank: int
    directions: int
    rows: int

    @property
    def weak(self) -> bool:
        return self.f_statistic < WEAK_F


def proxy_strength(
    proxy: Array, instruments: Array, given: Array, weight: Array | None = None, sample: Sample | None = None
) -> Strength:
    """``weight`` marks the rows as exact frequencies. A ``sample`` sets how many rows they count as."""
    rows = np.random.default_rng(0).permutation(len(proxy))[: MAX_ROWS if weight is None else None]
    root = 1.0 if weight is None else np.sqrt(weight[rows, None] / weight.mean())
    controls = controls_for(given[rows], np.hstack([proxy[rows], instruments[rows]]))
    left = features_of(proxy[rows])
    right = features_of(instruments[rows])
    # Indicators on both sides add up to 1, and whatever rounding left of that constant would correlate perfectly.
    both = np.hstack([left, right])
    both -= np.average(both, axis=0, weights=None if weight is None else weight[rows])
    unexplained, known = residuals_after(controls * root, both * root)
    scale = ROUNDING * np.sqrt(len(rows))
    left, right = (column_space(part, scale) for part in np.hsplit(unexplained, [left.shape[1]]))
    turn, correlations, other_turn = np.linalg.svd(left.T @ right, full_matrices=False)
    free = max(len(rows) - known - right.shape[1], 0) if weight is None else np.inf
    if sample is not None and len(correlations):
        products = (left @ turn[:, 0]) * (right @ other_turn[0])
        own = Sample(sample.weight[rows], None if sample.cluster is None else sample.cluster[rows])
        free /= own.design_effect(products - products.mean())
    rank = significant_rank(correlations, free, (left.shape[1], right.shape[1]))
    explained = min(correlations.max(initial=0) ** 2, 1 - 1e-12)
    statistic = free * explained / (1 - explained) / right.shape[1] if explained > 1e-14 else 0.0
    return Strength(float(statistic), rank, left.shape[1], len(proxy))


def features_of(columns: Array) -> Array:
    cells = cell_index(columns)
    return one_hot(cells, cells.max() + 1) if cells.max() < MAX_LEVELS else Scaling.fit(columns, KNEE)(columns)


def controls_for(state: Array, proxies: Array) -> Array:
    """Functions of the state: a rich basis in the columns that bear most on the proxies, and lines in the next."""
    scaled = Scaling.fit(state, KNEE)(state)
    if state.shape[1] > RICH_COLUMNS:
        centred = scaled - scaled.mean(axis=0)
        links = np.abs(centred.T @ Scaling.fit(proxies, KNEE)(proxies)).max(axis=1, initial=0)
        order = np.argsort(-links / (centred.std(axis=0) + 1e-12), kind="stable")
        scaled = scaled[:, order[: min(len(state) // 3, MAX_LINEAR_COLUMNS)]]
        state = state[:, order[:RICH_COLUMNS]]
    controls = np.hstack([rich_basis(state)(state), scaled[:, RICH_COLUMNS:]])
    return controls if controls.shape[1] <= len(state) / 5 else np.column_stack([np.ones(len(state)), scaled])
