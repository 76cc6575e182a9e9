"""Whether U may be one of a few kinds, and a first guess at each row's.

A normal U cannot be sharp about a kind. What it misses would pass for an effect of the action on the next U.
Only a worker runs this, since scikit-learn's k-means uses OpenMP, which hangs in a fork.
"""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from agents.models.world.coding import Logged
from agents.regression.ridge import residuals_after
from confounded_envs.support import Array

MAX_KINDS = 16
CLUSTERED_ROWS = 4000
SPARE_KINDS = 2  # Tried beyond one more than W's directions, since kinds can lie along one line.
SHOWN = 3.0  # Standard errors by which clusters must beat one normal law, on held-out rows.
LEAST_GAIN = 0.01  # In their log likelihood, a row.
LEAST_VARIANCE = 0.03  # Of a cluster, which a W of few values would otherwise shrink to a point.


def guessed_kinds(rows: Logged, is_discrete: bool) -> Array | None:
    """(rows, kinds) chances, from a mixture of W's readings. ``None`` if a continuous W shows no clusters."""
    readings = _smoothed_readings(rows, is_discrete)
    order = np.random.default_rng(0).permutation(len(readings))
    fitted, held_out = (readings[part[:CLUSTERED_ROWS]] for part in np.array_split(order, 2))
    fewest = min(readings.shape[1] + 1, MAX_KINDS)
    if is_discrete:  # Its values are clusters whatever U is, and its rank says how many kinds it can tell apart.
        return _mixture(fitted, fewest).predict_proba(readings)
    best = plain = _mixture(fitted, 1)
    for count in range(fewest, min(fewest + SPARE_KINDS, MAX_KINDS) + 1):
        mixture = _mixture(fitted, count)
        gains = mixture.score_samples(held_out) - best.score_samples(held_out)
        if gains.mean() > max(SHOWN * gains.std() / np.sqrt(len(gains)), LEAST_GAIN):
            best = mixture
    return None if best is plain else best.predict_proba(readings)


def _smoothed_readings(rows: Logged, is_discrete: bool) -> Array:
    """Each with half of those beside it in its episode, since a kind lasts and its noise does not."""
    readings = rows.reading.astype(float)
    if not is_discrete:
        readings = residuals_after(np.column_stack([np.ones(len(readings)), rows.state]), readings)[0]
    before = 0.5 * (1 - rows.first[:, None])
    after = 0.5 * rows.goes_on[:, None]
    total = readings + before * np.roll(readings, 1, axis=0) + after * np.roll(readings, -1, axis=0)
    return total / (1 + before + after)


def _mixture(readings: Array, count: int) -> GaussianMixture:
    mixture = GaussianMixture(count, covariance_type="tied", reg_covar=LEAST_VARIANCE, n_init=2, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # It is only a start.
        return mixture.fit(readings)
