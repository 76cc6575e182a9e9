"""Bayesian linear regression whose prior is learned: each coefficient is zero, or normal at one of a few scales.

The posterior is approximated as in expectation propagation. Each coefficient has a ridge of its own. Without it,
and given the others', the data say ``estimate +- error`` of it. The mixture prior shrinks that estimate by some factor,
and the ridge is reset to shrink it by the same. How many terms of a family lie at each scale is learned by EM, so a few
large effects are hardly shrunk, and many small ones get an ordinary ridge.

See "The regression" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from agents.core.errors import NotApplicable
from confounded_envs.support import Array

SCALES = np.array([0.015, 0.05, 0.15, 0.5])  # Of a coefficient, in standard deviations of the target.
EXPECTED_TERMS = np.array([0.25, 0.25, 0.25, 0.25])  # In a family, at each scale, before any data.
MIN_ZERO_CHANCE = 0.05  # So that the prior can always switch a term off.
FEW_TERMS = 3.0  # In a family. Past that, its own count outweighs EXPECTED_TERMS.


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior under given prior variances. Its covariance is ``root' root``."""

    mean: Array
    root: Array
    used: Array  # The share of each coefficient that the data determine, and so its degrees of freedom.

    @classmethod
    def solve(cls, precision: Array, moment: Array, variances: Array) -> Posterior:
        """``precision`` and ``moment`` are ``X'X`` and ``X'y`` over the variance of the noise."""
        sd = np.sqrt(variances)
        scaled = precision * sd * sd[:, None]
        scaled.flat[:: len(sd) + 1] += 1
        factor, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        if failed:
            raise NotApplicable(
                "the regression is too ill-conditioned to solve: look for extreme values in the columns"
            )
        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        used = np.clip(1 - np.einsum("ij,ij->j", inverse, inverse), 1e-12, 1 - 1e-12)
        root = inverse * sd
        return cls(root.T @ (root @ moment), root, used)


def shrink(
    posterior: Posterior, variances: Array, family: Array, share: Array, inflation: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """One update of every term: its new prior variance, the chance that it is clearly not zero, and the new ``counts``.

    ``counts[family, scale]`` is the expected number of terms, and ``share`` a term's part in its family.
    ``inflation`` multiplies a term's squared error, for noise that is larger where the term is.
    """
    estimate = posterior.mean / posterior.used
    nominal = variances * (1 - posterior.used) / posterior.used
    error = (nominal * inflation)[:, None]
    kept = SCALES**2 / (SCALES**2 + error)
    log_odds = 0.5 * np.log1p(-kept * (1 - 1e-15)) + 0.5 * kept * estimate[:, None] ** 2 / error
    top = np.maximum(log_odds.max(axis=1, keepdims=True), 0)
    evidence = np.exp(log_odds - top)
    null_evidence = np.exp(-top)
    members = family == np.arange(len(counts))[:, None]
    for _ in range(3):
        prior = counts[family] * share[:, None]
        null = np.maximum(1 - prior.sum(axis=1, keepdims=True), MIN_ZERO_CHANCE)
        chances = prior * evidence
        chances /= chances.sum(axis=1, keepdims=True) + null * null_evidence
        found = members @ chances
        # The prior's pull fades once a family has many terms, or else it would thin out one in which all matter.
        pull = EXPECTED_TERMS / np.maximum(found.sum(axis=1, keepdims=True) / FEW_TERMS, 1)
        counts = (found + EXPECTED_TERMS) / (1 + pull)
    factor = np.minimum((chances * kept).sum(axis=1), 1 - 1e-9)
    return np.clip(nominal * factor / (1 - factor), 1e-12, 4.0), factor, counts
