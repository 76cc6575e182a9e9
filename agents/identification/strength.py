"""How much one proxy says about the other, by canonical correlations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.regression.bases import Basis
from agents.regression.candidates import rich_basis
from agents.regression.cells import MAX_LEVELS
from agents.regression.ridge import column_space
from agents.regression.scaling import KNEE, Scaling
from confounded_envs.support import Array, cell_index, one_hot

WEAK_F = 10.0  # The usual rule of thumb for a first-stage F statistic.
MAX_ROWS = 20_000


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


def proxy_strength(proxy: Array, instruments: Array, given: Array, weight: Array | None = None) -> Strength:
    """``weight`` marks the rows as exact frequencies."""
    rows = np.random.default_rng(0).permutation(len(proxy))[: MAX_ROWS if weight is None else None]
    root = 1.0 if weight is None else np.sqrt(weight[rows, None] / weight.mean())
    controls = rich_basis(given[rows])(given[rows])
    if controls.shape[1] > len(rows) / 5:
        controls = Basis("linear", Scaling.fit(given[rows], KNEE))(given[rows])
    known = column_space(controls * root)

    def unexplained(columns: Array) -> Array:
        cells = cell_index(columns)
        few = cells.max() < MAX_LEVELS
        features = (one_hot(cells, cells.max() + 1) if few else Scaling.fit(columns, KNEE)(columns)) * root
        return column_space(features - known @ (known.T @ features), scale=np.sqrt(len(rows)))

    left, right = unexplained(proxy[rows]), unexplained(instruments[rows])
    correlations = np.linalg.svd(left.T @ right, compute_uv=False)
    free = max(len(rows) - known.shape[1] - right.shape[1], 0) if weight is None else np.inf
    rank = significant_rank(correlations, free, (left.shape[1], right.shape[1]))
    explained = min(correlations.max(initial=0) ** 2, 1 - 1e-12)
    statistic = free * explained / (1 - explained) / right.shape[1] if explained > 1e-14 else 0.0
    return Strength(float(statistic), rank, left.shape[1], len(proxy))
