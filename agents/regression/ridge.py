"""Penalised least squares along a path of penalties, and orthonormal bases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from confounded_envs.support import Array

#: Penalties are in units of 1 / n: the ratio of the noise's variance to that of a coefficient.
PENALTIES = tuple(float(value) for value in np.geomspace(1e-3, 1e4, 15))


TREND_PENALTY = 0.3


def ridge_path(gram: Array, moment: Array, trend: int, penalties: Sequence[float], n: int) -> Array:
    """Solve ``(gram + penalty / n) c = moment`` for every penalty from one eigendecomposition: (penalties, p, k).

    The constant is not penalised, and the rest of the first ``trend`` coefficients get a small fixed penalty.
    """
    head = gram[:trend, :trend] + np.diag([1e-13] + [TREND_PENALTY / n] * (trend - 1))
    solved = np.linalg.solve(head, np.hstack([gram[:trend, trend:], moment[:trend]]))
    on_rest, on_target = np.split(solved, [len(gram) - trend], axis=1)
    values, vectors = np.linalg.eigh(gram[trend:, trend:] - gram[trend:, :trend] @ on_rest)
    rotated = vectors.T @ (moment[trend:] - gram[trend:, :trend] @ on_target)
    floor = 1e-14 * values.max(initial=1.0)
    rest = vectors @ (rotated / (np.maximum(values, floor) + np.reshape(penalties, (-1, 1)) / n)[..., None])
    return np.concatenate([on_target - on_rest @ rest, rest], axis=1)


def column_space(matrix: Array, scale: float | None = None) -> Array:
    """An orthonormal basis of the columns, less directions that are negligible beside ``scale``."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-8 * (values.max(initial=0) if scale is None else scale)]


def residuals_after(controls: Array, targets: Array) -> tuple[Array, int]:
    """The targets less their least-squares fit, and the controls' rank. For many rows it is far faster than an SVD."""
    values, vectors = np.linalg.eigh(controls.T @ controls)
    keep = values > 1e-12 * values[-1]
    whitening = vectors[:, keep] / np.sqrt(values[keep])
    for _ in range(2):  # The second pass removes what rounding left.
        targets = targets - controls @ (whitening @ (whitening.T @ (controls.T @ targets)))
    return targets, int(keep.sum())
