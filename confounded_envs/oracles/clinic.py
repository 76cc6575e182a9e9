"""ConfoundedClinic-v0's optima: Gauss-Hermite quadrature over U, and Sobol points over the columns and Z.

Values are good to about 0.002. All of them use the same points, so their differences are better than that.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from confounded_envs.envs.clinic import Clinic
from confounded_envs.oracles.solver import Solution
from confounded_envs.rollouts.policy import History, Privileged
from confounded_envs.support import Array

POINTS = 2**16
CHUNK = 1024
NODES = {1: 24, 2: 9}  # For each factor, by the number of factors.


@dataclass(frozen=True)
class ClinicSolver:
    model: Clinic

    def behavior(self) -> float:
        return self._mean(lambda state, z: np.einsum("ncc->n", self._earned(state, z)))

    def oracle(self) -> Solution:
        def best(state: Array, z: Array) -> Array:
            offsets, weights = self._offsets(state, z)
            return (self.model.laws(state, offsets)[0].max(axis=2) * weights).sum(axis=1)

        def rule(history: History, hidden: Array) -> Array:
            return self.model.mean_rewards(history.observation, hidden).argmax(axis=1)

        return Solution(self._mean(best), Privileged(rule))

    def optimal(self, use_recommendation: bool, use_z: bool) -> Solution:
        def seen(state: Array, z: Array) -> Array:
            earned = self._earned(state, z if use_z else None)
            return earned if use_recommendation else earned.sum(axis=1, keepdims=True)

        def policy(history: History) -> Array:
            parts = (slice(start, start + CHUNK) for start in range(0, len(history), CHUNK))
            best = np.concatenate([seen(history.observation[rows], history.z[rows]).argmax(axis=2) for rows in parts])
            return best[np.arange(len(best)), history.recommendation if use_recommendation else 0]

        return Solution(self._mean(lambda state, z: seen(state, z).max(axis=2).sum(axis=1)), policy)

    def _offsets(self, state: Array, z: Array | None) -> tuple[Array, Array]:
        """Nodes (n, m, factors) and weights (n or 1, m) for U's offset, given the columns and Z."""
        factors = self.model.factors
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES[factors])
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=factors)))
        mean = np.zeros((len(state), factors))
        variance = 1.0
        weights = (weights / weights.sum())[grid].prod(axis=1)[None]
        if z is not None and self.model.proxy_levels:
            weights = weights * self._band_chances(state, z, nodes[grid])
            weights /= weights.sum(axis=1, keepdims=True)
        elif z is not None:
            reliability = 1 / (1 + self.model.proxy_noise**2)
            mean = reliability * (z - self.model.drawn.centres(state)[2])
            variance = 1 - reliability
        return mean[:, None] + np.sqrt(variance) * nodes[grid], weights

    def _band_chances(self, state: Array, bands: Array, offsets: Array) -> Array:
        """(n, m): the chance of a coarse Z at each offset."""
        model = self.model
        bands = bands.astype(np.int64)[:, None]
        edges = np.array([-np.inf, *model.band_edges, np.inf])
        means = model.drawn.centres(state)[2][:, None] + offsets
        low, high = (ndtr((edges[bands + side] - means) / model.proxy_noise) for side in (0, 1))
        return (high - low).prod(axis=2) + 1e-300

    def _earned(self, state: Array, z: Array | None) -> Array:
        """``[row, c, a]``: the chance of the advice c, times the mean reward of a under that advice."""
        offsets, weights = self._offsets(state, z)
        rewards, advice = self.model.laws(state, offsets)
        return (advice * weights[..., None]).transpose(0, 2, 1) @ rewards

    def _mean(self, function: Callable[[Array, Array], Array]) -> float:
        model = self.model
        total = 0.0
        points = qmc.Sobol(model.factors + model.drawn.normals, seed=0)
        for _ in range(POINTS // CHUNK):
            normals = ndtri(np.clip(points.random(CHUNK), 1e-10, 1 - 1e-10))
            state = model.drawn.state(normals[:, model.factors :])
            z = model.drawn.centres(state)[2] + np.hypot(1, model.proxy_noise) * normals[:, : model.factors]
            total += function(state, model.recorded(z)).sum()
        return total / POINTS
