"""Whether overriding the recommendation is shown to gain, by a test that weak proxies cannot fool.

Take the rows G where a policy proposes a in place of the advice A. If the mean gain there is d, then

    E[q(W, S, a) - q(W, S, A) - d | G] = 0    and    E[q(W, S, A) - R | Z, S, A] = 0

hold together. The bridge's terms and their first stage come from other rows, so there is one equation more than there
are coefficients. The Anderson-Rubin statistic of these equations, minimised over the coefficients, tests d without ever
estimating the bridge, so it keeps its level however weak the proxies are. An override stands only if every d <= 0 is
rejected. Terms without W are their own instruments, so they are solved for first, which leaves a small problem.
See "Limits" in docs/method.md.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, stats

from agents.core.inputs import Rows
from agents.identification.proxies.balancing import Sides
from agents.identification.proxies.bridge import SharedBridge
from agents.regression.cells import cell_sums
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.column_basis import Kind
from agents.regression.sparse_q import loose_ridge
from confounded_envs import Dataset
from confounded_envs.support import Array

#: Gains from 0 down to minus infinity, as angles: the gain is ``-tan(angle)`` standard deviations of the target.
ANGLES = np.pi / 2 * np.array([0, 1, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97])
MAX_TEST_ROWS = 100_000
POWER_EVIDENCE = 5.0  # Standard errors of a power's link to its first stage.


class OverrideTest:
    """On rows that the bridge has not seen. A function of W that is not clear keeps the bridge's small coefficient.

    So does a higher power of W that these rows hardly reach: left free, it could explain away any gain.
    """

    def __init__(self, bridge: SharedBridge, data: Dataset) -> None:
        self.index = subsample(data, np.random.default_rng(0), MAX_TEST_ROWS)
        self.sample = sample_of(data, self.index)
        self.taken = data.action[self.index]
        sides = Sides.of(bridge, data, self.index)
        view = bridge.design.view(Rows.of(data, self.index[:1]))
        has_w = np.isin(bridge.q.terms, view.signals).any(axis=1)
        has_power = np.isin(bridge.q.terms, np.flatnonzero(view.shared.kind == Kind.FINE_SIGNAL)).any(axis=1)
        self.start = bridge.q.coefficients
        logged = sides.terms.at(self.taken)
        links = (logged - logged.mean(axis=1, keepdims=True)) * sides.instruments
        reached = links.sum(axis=1) ** 2 > POWER_EVIDENCE**2 * (links**2).sum(axis=1)
        self.terms = sides.terms
        self.plain = ~has_w
        self.unknown = _independent(logged, has_w & bridge.q.clear & (reached | ~has_power))
        residuals = (data.reward[self.index] - bridge.q.shift) / bridge.q.scale - self.start @ logged
        controls = logged[self.plain]
        ridge = loose_ridge(bridge.q, len(self.index))[self.plain]
        self.solver = np.linalg.solve((controls * self.sample.weight) @ controls.T + np.diag(ridge), controls)
        self.outcomes = np.vstack([residuals, -logged[self.unknown]])
        self.fits = (self.outcomes * self.sample.weight) @ self.solver.T
        leverage = np.einsum("ij,ij->j", self.solver, controls) * self.sample.weight
        self.left = self.outcomes - self.fits @ controls
        self.stretch = 1 / np.sqrt(1 - np.minimum(leverage, 0.8))  # A fit makes its own residuals too small.
        tests = sides.instruments[self.unknown]
        self.tests = tests - (tests * self.sample.weight) @ self.solver.T @ controls

    def __call__(self, group: Array, action: int, level: float) -> bool:
        inside = group[self.index] * 1.0
        change = (self.terms.at(action) - self.terms.at(self.taken)) * inside
        balance = (change[self.plain] @ self.sample.weight) @ self.solver
        # Each row's part in each equation, as a linear function of (1, the corrections to the coefficients).
        gains = np.vstack([self.start @ change, change[self.unknown]]) + self.fits @ change[self.plain]
        noise = np.vstack([self.tests, balance])[:, None] * self.left * self.sample.weight
        count = float(inside @ self.sample.weight)
        means = noise.sum(axis=2)
        means[-1] = gains @ self.sample.weight  # The plain terms are fitted, so their noise is already in it.
        estimate = means[-1] @ np.append(1, np.linalg.lstsq(means[:-1, 1:], -means[:-1, 0], rcond=1e-10)[0])
        spread = noise * self.stretch
        spread[-1] += (gains - means[-1, :, None] * inside / count) * self.sample.weight
        spread = spread.reshape(-1, len(inside))
        if self.sample.cluster is not None:
            spread = cell_sums(self.sample.cluster, spread.T, self.sample.cluster.max() + 1).T
        covariance = (spread @ spread.T).reshape(means.shape * 2)
        critical = stats.chi2.isf(level, 1)
        return bool(estimate > 0) and all(_least(means, covariance, count, angle) > critical for angle in ANGLES)


def _independent(terms: Array, chosen: Array) -> Array:
    """As many of the chosen terms as these rows tell apart. A combination that is 0 on all would fit any gain."""
    triangle, order = linalg.qr(terms[chosen].T.astype(float), mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    kept = np.flatnonzero(chosen)[order[: np.count_nonzero(sizes > 1e-5 * sizes.max(initial=0))]]
    return np.isin(np.arange(len(chosen)), kept)


def _least(means: Array, covariance: Array, count: float, angle: float) -> float:
    """The least statistic, over the coefficients, of the hypothesis that the gain is ``-tan(angle)``."""
    scale = np.append(np.cos(angle), np.ones(len(means) - 1))
    means = means * scale
    covariance = covariance * scale[:, None, None] * scale
    means[-1, 0] += np.sin(angle) * count
    rows = np.sqrt(np.einsum("ijij->i", covariance)) + 1e-300
    means = means / rows[:, None]
    covariance = covariance / rows[:, None, None, None] / rows[:, None]

    def statistic(direction: Array) -> tuple[float, Array]:
        halfway = covariance @ direction
        solved = np.linalg.solve(direction @ halfway + 1e-14 * np.eye(len(means)), means @ direction)
        return float(solved @ means @ direction), 2 * (solved @ means - solved @ (halfway @ solved))

    starts = np.linalg.svd(means)[2][-2:]
    return min(float(optimize.minimize(statistic, start, jac=True, method="L-BFGS-B").fun) for start in starts)
