"""The law of a proxy given U, and the number of levels of U that the two proxies show together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.saving import saveable
from agents.regression.cells import find_cells, is_discrete, number_cells
from agents.regression.ridge import column_space
from agents.regression.sample import TESTED_ROWS
from agents.regression.strength import features_of, significant_rank
from confounded_envs.support import Array, one_hot, softmax

MAX_LEVELS = 6  # Each level of U divides the counts.
MAX_PROXY_LEVELS = 12  # EM finds more than MAX_LEVELS only if it can start from one level for each value of W.
MIXTURE_ROWS = 8000
MIXTURE_ROUNDS = 40
LOOSE = 0.3
LEAST_VARIANCE = 1e-3  # Of a column's own.


@saveable
@dataclass(frozen=True)
class Emission:
    """A proxy with few values has a chance for each of its ``cells``. Any other is normal, along its own ``axes``.

    ``means`` is (levels of U, cells or axes). With ``mixing[u, level]``, the proxy is normal about a level that is
    only a noisy reading of U. Tight clusters would otherwise pass for U, however little else agrees with them.
    """

    cells: Array | None
    means: Array
    variances: Array
    axes: Array | None = None
    mixing: Array | None = None

    @classmethod
    def blank(cls, proxy: Array) -> Emission:
        return cls(number_cells(proxy)[0] if is_discrete(proxy) else None, np.empty(0), np.empty(0))

    def coded(self, proxy: Array) -> Array:
        """The form that the other methods take. A value that was never logged says nothing."""
        return proxy if self.cells is None else one_hot(find_cells(self.cells, proxy), len(self.cells))

    def loosened(self) -> Emission:
        """With a mixing to start from."""
        levels = len(self.means)
        return self if self.cells is not None else replace(self, mixing=(1 - LOOSE) * np.eye(levels) + LOOSE / levels)

    def refitted(self, coded: Array, posterior: Array) -> Emission:
        mixing = self.mixing
        if mixing is not None:
            likelihood = softmax(self._log_densities(coded)) + 1e-100
            ratios = posterior / (likelihood @ mixing.T)
            posterior = likelihood * (ratios @ mixing)
            counts = mixing * (ratios.T @ likelihood) + 1e-3
            mixing = counts / counts.sum(axis=1, keepdims=True)
        means = (posterior.T @ coded + coded.mean(axis=0)) / (posterior.sum(axis=0)[:, None] + 1)
        if self.cells is not None:
            return Emission(self.cells, means, np.empty(0))
        scale = np.where(np.ptp(coded, axis=0) > 0, coded.std(axis=0), 1)
        gaps = ((coded - mean) / scale for mean in means)
        within = sum((gap.T * weight) @ gap for weight, gap in zip(posterior.T, gaps, strict=True)) / posterior.sum()
        variances, axes = np.linalg.eigh(within)
        axes = axes / scale[:, None]
        return Emission(None, means @ axes, np.maximum(variances, LEAST_VARIANCE), axes, mixing)

    def log_likelihood(self, coded: Array) -> Array:
        """(rows, levels of U), up to a constant that no fit changes."""
        if self.cells is not None:
            return coded @ np.log(self.means + 1e-12).T
        densities = self._log_densities(coded)
        if self.mixing is None:
            return densities
        top = densities.max(axis=1, keepdims=True)
        return top + np.log(np.exp(densities - top) @ self.mixing.T)

    def _log_densities(self, coded: Array) -> Array:
        coded = coded if self.axes is None else coded @ self.axes
        centre = self.means.mean(axis=0)
        x = (coded - centre) / np.sqrt(self.variances)
        means = (self.means - centre) / np.sqrt(self.variances)
        return x @ means.T - 0.5 * ((x * x).sum(axis=1)[:, None] + (means**2 + np.log(self.variances)).sum(axis=1))


def has_many_levels(z: Array, w: Array) -> bool:
    """Whether the association of two discrete proxies needs more than MAX_LEVELS levels of U."""
    if not (is_discrete(z) and is_discrete(w)):
        return False
    rows = np.random.default_rng(0).permutation(len(z))[:TESTED_ROWS]
    z, w = (column_space(x - x.mean(axis=0), 1.0) for x in (features_of(z[rows]), features_of(w[rows])))
    return significant_rank(np.linalg.svd(z.T @ w, compute_uv=False), len(z), (z.shape[1], w.shape[1])) >= MAX_LEVELS


def merges_levels(z: Array, w: Array) -> bool:
    """Whether U shows more levels than a mixture can keep apart."""
    return has_many_levels(z, w) and not is_discrete(w, MAX_PROXY_LEVELS)


def first_posterior(z: Array, w: Array, rng: np.random.Generator) -> Array:
    """(rows, levels of U), from a mixture in which Z and W are independent given U. BIC picks the levels, from 2."""
    laws = [Emission.blank(z), Emission.blank(w)]
    coded = [law.coded(proxy) for law, proxy in zip(laws, (z, w), strict=True)]
    rows = rng.permutation(len(z))[:MIXTURE_ROWS]
    some = [each[rows] for each in coded]
    best = None
    least = np.inf
    follows_w = is_discrete(w, MAX_PROXY_LEVELS) and has_many_levels(z, w)
    for levels in [coded[1].shape[1]] if follows_w else range(2, MAX_LEVELS + 1):
        fitted, prior, log_likelihood = _mixture(laws, some, levels)
        parameters = levels * (1 + sum(law.means.shape[1] - (law.cells is not None) for law in fitted))
        if (bic := parameters * np.log(len(rows)) - 2 * log_likelihood) >= least:
            break
        best = (fitted, prior)
        least = bic
    assert best is not None
    return softmax(np.log(best[1]) + sum(law.log_likelihood(x) for law, x in zip(best[0], coded, strict=True)))


def _mixture(laws: list[Emission], coded: list[Array], levels: int) -> tuple[list[Emission], Array, float]:
    """EM, from even steps along the direction that the two proxies share most."""
    z, w = ((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12) for x in coded)
    left, _, right = np.linalg.svd(z.T @ w)
    shared = z @ left[:, 0] + w @ right[0]
    low, high = np.quantile(shared, [0.03, 0.97])
    distance = (shared[:, None] - np.linspace(low, high, levels)) / ((high - low) / levels + 1e-12)
    posterior = 0.95 * softmax(-0.5 * distance**2) + 0.05 / levels
    if laws[1].cells is not None and len(laws[1].cells) == levels:
        posterior = 0.8 * coded[1] + 0.2 / levels
    for _ in range(MIXTURE_ROUNDS):
        laws = [law.refitted(x, posterior) for law, x in zip(laws, coded, strict=True)]
        prior = posterior.mean(axis=0)
        joint = np.log(prior + 1e-12) + sum(law.log_likelihood(x) for law, x in zip(laws, coded, strict=True))
        posterior = softmax(joint)
    return laws, prior + 1e-12, float((joint.max(axis=1) - np.log(posterior.max(axis=1))).sum())
