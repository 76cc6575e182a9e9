"""Ridge regression, along a path of penalties or with one for each group of features, and orthonormal bases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from confounded_envs.support import Array

#: Penalties are in units of 1 / n: the ratio of the noise's variance to that of a coefficient.
PENALTIES = tuple(float(value) for value in np.geomspace(1e-3, 1e4, 15))
TREND_PENALTY = 0.3  # It only keeps the solve stable: a third of a row's worth.
GROUP_PENALTIES = (1e-2, 1e7)  # From none to speak of, to one that removes a group.
GROUP_ROUNDS = 12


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


class Ridge(NamedTuple):
    """``inverse`` is that of the penalised Gram matrix. Times ``noise``, it is the coefficients' covariance."""

    coefficients: Array
    inverse: Array
    noise: float


def grouped_ridge(X: Array, y: Array, groups: Array, gram: Array | None = None) -> Ridge:
    """Group 0 is hardly penalised. Each other's penalty maximises the marginal likelihood, by MacKay's iteration."""
    gram = X.T @ X if gram is None else gram
    moment = X.T @ y
    total = float(y @ y)
    penalties = np.ones(groups.max() + 1)
    for _ in range(GROUP_ROUNDS):
        penalties[0] = 1e-4
        inverse = np.linalg.inv(gram + np.diag(penalties[groups]))
        coefficients = inverse @ moment
        used = 1 - penalties[groups] * np.diag(inverse)
        left = total - coefficients @ (2 * moment - gram @ coefficients)
        noise = max(left, 1e-10 * total, 1e-300) / max(len(y) - used.sum(), 1)
        sizes = np.bincount(groups, coefficients**2) / noise
        penalties = np.clip((np.bincount(groups, used) + 1e-6) / (sizes + 1e-13), *GROUP_PENALTIES)
    return Ridge(coefficients, inverse, noise)


def column_space(matrix: Array, scale: float | None = None) -> Array:
    """An orthonormal basis of the columns, less directions that are negligible beside ``scale``."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-8 * (values.max(initial=0) if scale is None else scale)]


def whitening(gram: Array, cutoff: float = 1e-12) -> Array:
    """P with ``P' gram P = I``, less the directions whose eigenvalue is under this share of the largest."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > cutoff * values[-1]
    return vectors[:, keep] / np.sqrt(values[keep])


def residuals_after(controls: Array, targets: Array) -> tuple[Array, int]:
    """The targets less their least-squares fit, and the controls' rank. For many rows it is far faster than an SVD."""
    root = whitening(controls.T @ controls)
    for _ in range(2):  # The second pass removes what rounding left.
        targets = targets - controls @ (root @ (root.T @ (controls.T @ targets)))
    return targets, root.shape[1]
