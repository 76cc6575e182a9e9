"""One member of ConfoundedClinic-v0's family: its columns, and the functions of them that a seed draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from confounded_envs.support import Array

NORMAL, BINARY, SKEWED, ORDINAL = range(4)
RELEVANT_COLUMNS = 8
PILOT_ROWS = 4000


def _bends(first: Array, second: Array) -> list[Array]:
    """The shapes that a curved function chooses from, given two standardised columns."""
    return [np.sin(2 * first), np.tanh(first) ** 2, (first > 0.4) * 1.0, np.tanh(first) * np.tanh(second)]


@dataclass(frozen=True)
class _Function:
    """A linear function of the standardised columns, plus a bend in two of them."""

    slopes: Array
    pair: Array
    shape: int
    height: float
    shift: float

    def __call__(self, x: Array) -> Array:
        linear = x @ self.slopes + self.shift
        return linear + self.height * _bends(*x[:, self.pair].T)[self.shape] if self.height else linear


@dataclass(frozen=True)
class _Shaped:
    """A tree of depth 3, or a network with one hidden layer, in a few standardised columns."""

    columns: Array
    weights: Array | None  # A network's. A tree's nodes each ask about one column, in breadth-first order.
    cuts: Array
    outputs: Array
    shift: float = 0.0

    @classmethod
    def draw(cls, rng: np.random.Generator, shape: str, x: Array, relevant: Array, size: float) -> _Shaped:
        if shape == "tree":
            columns = rng.choice(relevant, 7)
            cuts = np.array([np.quantile(x[:, column], rng.uniform(0.3, 0.7)) for column in columns])
            cuts = np.minimum(cuts, x[:, columns].max(axis=0) - 1e-6) + 1e-9
            raw = cls(columns, None, cuts, rng.standard_normal(8))
        else:
            columns = rng.permutation(relevant)[:4]
            raw = cls(columns, rng.standard_normal((len(columns), 8)), rng.standard_normal(8), rng.standard_normal(8))
        scale = size / raw(x).std()
        return replace(raw, outputs=scale * raw.outputs, shift=-scale * raw(x).mean())

    def __call__(self, x: Array) -> Array:
        inputs = x[:, self.columns]
        if self.weights is not None:
            return np.tanh(inputs @ self.weights + self.cuts) @ self.outputs + self.shift
        node = np.zeros(len(x), dtype=np.int64)
        for _ in range(3):
            node = 2 * node + 1 + (inputs[np.arange(len(x)), node] > self.cuts[node])
        return self.outputs[node - 7] + self.shift


class Problem:
    def __init__(
        self, seed: int, columns: int, actions: int, factors: int, dense: bool, curved: bool, shape: str, levels: int
    ) -> None:
        self.columns = columns
        self.levels = levels
        self.normals = columns + bool(levels)
        rng = np.random.default_rng([seed, 20_261_220])
        self.curved = curved
        self.kinds = np.arange(columns) % 4
        self.cuts = rng.uniform(-0.5, 1, columns)
        self.units = 10 ** rng.uniform(-1, 1.5, columns)
        place = rng.permutation(columns)
        self.mixing = np.linalg.cholesky(0.15 + 0.85 * 0.5 ** np.abs(place[:, None] - place)).T
        pilot = self._plain_columns(rng.standard_normal((PILOT_ROWS, columns)))
        self.mean = pilot.mean(axis=0)
        self.spread = pilot.std(axis=0)
        x = (pilot - self.mean) / self.spread
        relevant = rng.permutation(columns)[:RELEVANT_COLUMNS]
        bendable = np.union1d(relevant[self.kinds[relevant] != BINARY], [NORMAL, SKEWED])

        def function(size: float, count: int) -> _Function:
            """Of ``count`` columns, or of all if dense. ``size`` is about its standard deviation."""
            slopes = np.zeros(columns)
            if dense:
                slopes = rng.standard_normal(columns)
            else:
                used = rng.permutation(relevant)[:count]
                slopes[used] = rng.choice([-1, 1], len(used)) * rng.uniform(0.5, 1, len(used))
            slopes *= size / (x @ slopes).std()
            pair = rng.permutation(bendable)[:2]
            form = int(rng.integers(4))
            if not curved:
                return _Function(slopes, pair, form, height=0.0, shift=0.0)
            bend = _bends(*x[:, pair].T)[form]
            height = rng.choice([-0.7, 0.7]) * size / bend.std()
            return _Function(0.7 * slopes, pair, form, height, shift=-height * bend.mean())

        self.u_parts, self.w_parts, self.z_parts = ([function(0.5, 2) for _ in range(factors)] for _ in range(3))
        self.baseline: Any = function(1.0, 5)
        self.known: list[Any] = [function(0.6, 3) for _ in range(actions - 1)]
        self.missed: list[Any] = [function(0.6, 1) for _ in range(actions - 1)]
        self.biases = rng.normal(0, 0.3, actions - 1)
        self.means = rng.normal(0, 0.2, actions - 1)
        signs = rng.choice([-1, 1], (factors, actions))
        self.u_slopes = signs * rng.uniform(0.6, 1.1, (factors, actions)) / np.sqrt(factors)
        self.u_bends = rng.uniform(-0.7, 0.7, (factors, actions)) / np.sqrt(factors)
        # These draws come last, so that the others stay as they are without them.
        if shape != "lines":
            self.baseline = _Shaped.draw(rng, shape, x, relevant, 1.0)
            self.known, self.missed = (
                [_Shaped.draw(rng, shape, x, relevant, 0.6) for _ in self.known] for _ in range(2)
            )
        shares = np.cumsum(1 / np.arange(2, levels + 2))
        self.level_edges = [NormalDist().inv_cdf(share / shares[-1]) for share in shares[:-1]]
        self.level_effects = rng.normal(0, 0.5, (max(levels - 1, 0), actions))

    def state(self, normals: Array) -> Array:
        """The columns, from ``self.normals`` independent standard normals."""
        plain = self._plain_columns(normals[:, : self.columns])
        if not self.levels:
            return plain
        return np.hstack([plain, np.searchsorted(self.level_edges, normals[:, -1:]) == np.arange(1, self.levels)])

    def _plain_columns(self, normals: Array) -> Array:
        latent = normals @ self.mixing
        forms = [latent + 5, latent > self.cuts, np.exp(0.6 * latent), np.clip(np.round(1.2 * latent + 1.5), 0, 4)]
        has_units = (self.kinds == NORMAL) | (self.kinds == SKEWED)
        return np.choose(self.kinds, forms) * np.where(has_units, self.units, 1)

    def centres(self, state: Array) -> tuple[Array, Array, Array]:
        """The means of U, W and Z given the columns, each (n, factors)."""
        x = (state[:, : self.columns] - self.mean) / self.spread
        u, w, z = (np.column_stack([part(x) for part in parts]) for parts in (self.u_parts, self.w_parts, self.z_parts))
        return u, u + w, u + z

    def scores(self, state: Array, offsets: Array) -> tuple[Array, Array]:
        """Each action's score, and the effect that the expert believes it has: both (n, m, actions)."""
        x = (state[:, : self.columns] - self.mean) / self.spread
        u = self.centres(state)[0][:, None] + offsets
        from_u = u @ self.u_slopes
        if self.curved:
            from_u += (2 * np.cos(u) - 1) @ self.u_bends
        known, missed = (np.column_stack([part(x) for part in parts])[:, None] for parts in (self.known, self.missed))
        effects, beliefs = np.zeros((2, *from_u.shape))
        effects[..., 1:] = self.means + known + missed + from_u[..., 1:]
        beliefs[..., 1:] = self.means + known + self.biases + from_u[..., 1:]
        by_level = (state[:, self.columns :] @ self.level_effects)[:, None]
        effects[..., 1:] += by_level[..., 1:]
        beliefs[..., 1:] += by_level[..., 1:] / 2
        return self.baseline(x)[:, None, None] + by_level[..., :1] + from_u[..., :1] + effects, beliefs
