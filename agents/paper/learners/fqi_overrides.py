"""Whether overriding the recommendation is shown to gain, by a test that weak proxies cannot fool.

Take the rows G where the expert advised c and the policy proposes a. If the mean gain there is d, then

    E[q_a(W, S) - R - d | G] = 0    and    E[q_a(W, S) - R | Z, S, A = a] = 0

hold together: G's indicator is one more instrument for the same residual. The Anderson-Rubin statistic of these
equations, minimised over the bridge's coefficients, tests d without ever estimating the bridge, so it keeps its level
however weak the proxies are. An override stands only if every d <= 0 is rejected.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

from agents.core.folds import clusters
from agents.evaluation.overrides import MIN_GROUP
from agents.identification.proxies.anderson_rubin import ANGLES
from agents.identification.proxies.requirements import memoryless_problem
from agents.regression.cells import cell_sums
from agents.regression.ridge import column_space
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.bases import Basis, Gaussians, Products
from agents.regression.sieves.projections import AutoProjection
from confounded_envs import Dataset
from confounded_envs.support import Array

ROWS_PER_FEATURE = 10  # The usual rule of thumb for a regression.
MISFIT_LEVEL = 0.01  # Low, since a false alarm leads to a richer model and a weaker test.


class _Model(NamedTuple):
    """A linear model of the bridge: its features, its instruments, and further instruments that check its fit."""

    features: Array
    tests: Array
    checks: Array

    def fits(self, y: Array, rows: Array, cluster: Array) -> bool:
        return not _rejected(self.features[rows], y[rows], self.checks[rows], cluster[rows], MISFIT_LEVEL)


def established_overrides(
    data: Dataset, rows: Array, learn: Array, target: Array, q: Array, proposed: Array, confidence: float
) -> Array:
    """``[recommendation, action]``: which overrides gain, judged on the ``rows`` that are not marked ``learn``."""
    X, instruments = memoryless_problem(data, rows)
    advice = data.recommendation[rows]
    cluster = clusters(data)[data.episode[rows]]
    test = ~learn
    counts = np.zeros((data.n_actions, data.n_actions), dtype=int)
    np.add.at(counts, (advice[test], proposed[test]), 1)
    asked = (counts >= MIN_GROUP) & ~np.eye(data.n_actions, dtype=bool)
    level = (1 - confidence) / max(asked.sum(), 1)
    y = (target - target.mean()) / (target.std() or 1.0)
    accepted = np.zeros_like(asked)
    for action in np.flatnonzero(asked.any(axis=0)):
        taken = advice == action
        guide = AutoProjection().fit(instruments[taken & learn], q[taken & learn, action]).predict(instruments)
        fitted_on = taken & test
        room = fitted_on.sum() / ROWS_PER_FEATURE
        models = _models(X, instruments, data.observation[rows], q[:, action], guide, room)
        # A wrong model of the bridge would reject every gain alike, so take the first that its own equations accept.
        model = next((each for each in models if each.fits(y, fitted_on, cluster)), None)
        if model is None:
            continue
        covered = _covered(data.observation[rows], fitted_on)
        for c in np.flatnonzero(asked[:, action]):
            group = test & (advice == c) & (proposed == action)
            # One row of a rare category leaves a coefficient free, which could explain away any gain. So such rows
            # are set aside, if they are too few to move the mean gain by more than a fraction of its standard error.
            kept = covered | ((group & ~covered).sum() > np.sqrt(group.sum()) / 4)
            accepted[c, action] = _gains(model.features, model.tests, y, fitted_on & kept, group & kept, cluster, level)
    return accepted


def _covered(state: Array, fitted_on: Array) -> Array:
    """Which states the ``fitted_on`` rows vouch for. In a category with k of them, the leverage is 1 / k."""
    features = Basis("linear", Scaling.fit(state, KNEE))(state)
    inverse = np.linalg.inv(features[fitted_on].T @ features[fitted_on] + 1e-6 * np.eye(features.shape[1]))
    return np.einsum("ij,ij->i", features @ inverse, features) < 1 / ROWS_PER_FEATURE


def _polynomials(X: Array, degree: int, room: float) -> Array | None:
    if 1 + X.shape[1] + Products.count(X.shape[1], degree) > min(room, 300):
        return None
    scaling = Scaling.fit(X, KNEE)
    return Basis("polynomial", scaling, (Products.fit(scaling, degree),))(X)


def _models(X: Array, instruments: Array, state: Array, learned: Array, guide: Array, room: float) -> Iterator[_Model]:
    """Ever richer models of the bridge.

    ``learned`` is the other half's bridge, and ``guide`` its projection on the instruments. Curves in the state come
    before higher powers of W, because they are their own instruments and so cost the test little.
    """
    learned, guide = (Scaling.fit(column[:, None])(column[:, None]) for column in (learned, guide))
    scaled = Scaling.fit(state, KNEE)(state)
    curves = Gaussians.on_rows(scaled, int(np.clip(room / 4, 1, 40)), bandwidth=0.75)(scaled)
    for degree in (1, 2, 3):
        features = _polynomials(X, degree, room)
        tests = _polynomials(instruments, degree, room)
        if features is None or tests is None:
            return
        richer = _polynomials(instruments, degree + 1, room)
        checks = np.hstack([tests if richer is None else richer, guide, np.tanh(guide)])
        if degree == 1:
            yield _Model(features, tests, checks)
            yield _Model(np.hstack([features, learned]), np.hstack([tests, guide]), checks)
        features, tests, checks = (np.hstack([columns, curves]) for columns in (features, tests, checks))
        yield _Model(features, tests, checks)
        yield _Model(np.hstack([features, learned]), np.hstack([tests, guide]), checks)


def _gains(
    features: Array, tests: Array, y: Array, fitted_on: Array, group: Array, cluster: Array, level: float
) -> bool:
    rows = fitted_on | group
    features = features[rows]
    inside = group[rows] * 1.0
    cluster = cluster[rows]
    tests = np.column_stack([tests[rows] * fitted_on[rows, None], inside])
    projected = column_space(tests).T
    estimate = np.linalg.lstsq(projected @ np.column_stack([features, -inside]), projected @ y[rows], rcond=1e-8)[0]
    outcomes = (np.cos(angle) * y[rows] - np.sin(angle) * inside for angle in ANGLES)
    return bool(estimate[-1] > 0) and all(_rejected(features, outcome, tests, cluster, level) for outcome in outcomes)


def _rejected(features: Array, y: Array, tests: Array, cluster: Array, level: float) -> bool:
    """Whether ``E[tests (y - features c)] = 0`` is rejected for every c, with and without equal variances assumed."""
    features = column_space(features)
    tests = column_space(tests)
    span = column_space(np.column_stack([features, y / (np.linalg.norm(y) or 1.0)]))
    spare = tests.shape[1] - features.shape[1]
    if spare < 1 or span.shape[1] == features.shape[1]:
        return False
    critical = stats.chi2.isf(level, spare)
    cross = tests.T @ span
    shares, directions = linalg.eigh(cross.T @ cross)
    if (len(y) - tests.shape[1]) * shares[0] <= critical * (1 - shares[0]):
        return False
    cluster = np.unique(cluster, return_inverse=True)[1]

    def robust(direction: Array) -> tuple[float, Array]:
        scores = cell_sums(cluster, tests * (span @ direction)[:, None], cluster.max() + 1)
        total = scores.sum(axis=0)
        solved = np.linalg.lstsq(scores.T @ scores, total, rcond=1e-12)[0]
        return float(total @ solved), 2 * span.T @ ((tests @ solved) * (1 - (scores @ solved)[cluster]))

    return bool(optimize.minimize(robust, directions[:, 0], jac=True, method="L-BFGS-B", tol=1e-4).fun > critical)
