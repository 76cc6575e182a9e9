"""The first stage of the shared bridge: functions of W, and their means given what a policy sees."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from agents.core.saving import saveable
from agents.identification.proxies.strength import significant_rank
from agents.regression.atoms import Factors, Kind, Line
from agents.regression.cells import find_cells, is_discrete, number_cells
from agents.regression.ridge import column_space
from agents.regression.sample import Sample
from agents.regression.sparse import SparseFit, classify, lines_of, products, regress
from confounded_envs.support import Array, one_hot, softmax

MAX_DIRECTIONS = 10
MAX_CURVED_DIRECTIONS = 2
REACH = 3.5  # Powers of a standardised column stop growing here.


@saveable
@dataclass(frozen=True)
class Surprise:
    """The part of a proxy that the state does not predict, at unit variance. A discrete proxy becomes indicators."""

    cells: Array | None
    lines: list[Line]
    means: list[SparseFit]
    scale: Array

    @classmethod
    def fit(cls, proxy: Array, state: Factors, sample: Sample) -> Surprise:
        cells = number_cells(proxy)[0] if proxy.shape[1] and is_discrete(proxy) else None
        columns = _columns(proxy, cells)
        lines = [Line.fit(column) for column in columns]
        targets = [line(column) for line, column in zip(lines, columns, strict=True)]
        means = [regress(state, y, sample, products([0]), products(lines_of(state)), rounds=2) for y in targets]
        spread = [(y - mean(state)).std() for y, mean in zip(targets, means, strict=True)]
        return cls(cells, lines, means, 1 / np.maximum(spread, 1e-3))

    @property
    def continuous(self) -> Array:
        return np.array([line.levels != 2 for line in self.lines], dtype=bool)

    def __call__(self, proxy: Array, state: Factors) -> Array:
        """(columns, rows)."""
        parts = zip(self.lines, _columns(proxy, self.cells), self.means, strict=True)
        left = np.array([line(column) - mean(state) for line, column, mean in parts]).reshape(-1, len(proxy))
        return left * self.scale[:, None]


def _columns(proxy: Array, cells: Array | None) -> Array:
    if cells is None:
        return proxy.T
    if len(cells) == 2:
        return proxy.T[cells[0] != cells[1]][:1]
    return one_hot(find_cells(cells, proxy), len(cells)).T[1:]


def hermite(x: Array, degree: int) -> Array:
    """The orthonormal Hermite polynomials of degrees 2 to ``degree``: (degree - 1, rows)."""
    norms = np.sqrt(np.cumprod(np.arange(1, degree + 1)))[1:, None]
    return np.polynomial.hermite_e.hermevander(np.clip(x, -REACH, REACH), degree).T[2:] / norms


@saveable
@dataclass(frozen=True)
class ProxyFeatures:
    """The functions of W that a bridge may use: the directions that Z and the advice predict best, and their powers.

    The first ``shown`` directions are predicted beyond chance, and the first ``curved`` get powers.
    """

    surprise: Surprise
    directions: Array
    shown: int
    curved: int

    @classmethod
    def fit(cls, w: Array, state: Factors, clues: Array, sample: Sample) -> ProxyFeatures:
        """``clues`` is (columns, rows): what the state does not predict of Z and of the advice."""
        surprise = Surprise.fit(w, state, sample)
        left = surprise(w, state)
        variances, axes = np.linalg.eigh(left @ left.T / len(w))
        varies = variances > 1e-6
        whitening = (axes[:, varies] / np.sqrt(variances[varies])).T if varies.any() else np.eye(1, len(left))
        tests = column_space(clues.T)
        turn, correlations, _ = np.linalg.svd(whitening @ left @ tests / np.sqrt(len(w)))
        shown = int(np.clip(significant_rank(correlations, len(w), (len(turn), tests.shape[1])), 1, MAX_DIRECTIONS))
        curved = min(shown, MAX_CURVED_DIRECTIONS) if surprise.continuous.any() else 0
        return cls(surprise, (turn.T @ whitening)[: min(shown + 1, MAX_DIRECTIONS)], shown, curved)

    def __call__(self, w: Array, state: Factors) -> Array:
        """(features, rows): the directions first."""
        linear = self.directions @ self.surprise(w, state)
        return np.vstack([linear, powers_of(linear[: self.curved])])


def powers_of(directions: Array) -> Array:
    """Up to degree 4 in one direction. In two, up to degree 3, and their product."""
    if len(directions) == 2:
        first, second = np.clip(directions, -REACH, REACH)
        return np.vstack([hermite(first, 3), hermite(second, 3), first * second])
    return hermite(directions[0], 4) if len(directions) else directions


@saveable
@dataclass(frozen=True)
class Expert:
    """The chance of each recommendation, given the state and Z."""

    z: Surprise
    logits: list[SparseFit]

    @classmethod
    def fit(cls, state: Factors, z: Array, advice: Array, n_actions: int, sample: Sample) -> Expert:
        surprise = Surprise.fit(z, state, sample)
        factors = _with_z(state, surprise(z, state), surprise.continuous)
        z_lines = np.flatnonzero(factors.kind == Kind.SIGNAL)
        standing = products([*np.flatnonzero(factors.kind == Kind.FINE_SIGNAL), *lines_of(state)])
        return cls(surprise, classify(factors, advice, n_actions, sample, products(z_lines), standing))

    def look(self, state: Factors, z: Array | None) -> Outlook:
        """With no Z, as if it were just what the state predicts."""
        z_left = np.zeros((len(self.z.lines), state.values.shape[1])) if z is None else self.z(z, state)
        factors = _with_z(state, z_left, self.z.continuous)
        chances = softmax(np.column_stack([logit(factors) for logit in self.logits]))
        return Outlook(factors, z_left, np.clip(chances, 1e-4, 1 - 1e-4).T)


def _with_z(state: Factors, z_left: Array, continuous: Array) -> Factors:
    parts = []
    for column, is_continuous in zip(z_left, continuous, strict=True):
        values = np.vstack([column, hermite(column, 3)]) if is_continuous else column[None]
        parts.append(Factors.alternatives(values, np.where(np.arange(len(values)), Kind.FINE_SIGNAL, Kind.SIGNAL)))
    return state.join(*parts)


@dataclass(frozen=True)
class Outlook:
    """Rows before the advice: the factors of the state and Z, Z's surprise, and (actions, rows) chances."""

    factors: Factors
    z_left: Array
    chances: Array

    def advice_surprise(self, advice: Array) -> Array:
        return one_hot(advice, len(self.chances)).T - self.chances

    def with_advice(self, advice: Array) -> Factors:
        """An unlikely recommendation says more of U, so it also enters less its chance, and by the Mills ratio."""
        given = one_hot(advice, len(self.chances)).T
        mills = given * np.exp(-0.5 * ndtri(self.chances) ** 2) / (2.5 * self.chances)
        values = np.vstack([action_codes(advice, len(given)), 2 * self.advice_surprise(advice)[1:], mills])
        kinds = np.where(np.arange(len(values)) < len(values) - len(mills), Kind.ACTION, Kind.EXPERT)
        return self.factors.join(Factors.alternatives(values, kinds))


def action_codes(actions: Array, n_actions: int) -> Array:
    """Centred indicators, (codes, rows). Two actions need only one, and with more, none is the reference."""
    codes = 2 * (one_hot(actions, n_actions).T - 1 / n_actions)
    return codes[1:] if n_actions == 2 else codes


@saveable
@dataclass(frozen=True)
class Readings:
    """The mean of each of :class:`ProxyFeatures`, given the state, Z and the advice.

    What is known of U is mostly in the means of the directions, so the powers' means are regressed on those too.
    """

    linear: list[SparseFit]
    curved: int
    powers: list[SparseFit]

    @classmethod
    def fit(cls, factors: Factors, features: ProxyFeatures, targets: Array, sample: Sample) -> Readings:
        signals, fine, codes, mills = (
            np.flatnonzero(factors.kind == kind) for kind in (Kind.SIGNAL, Kind.FINE_SIGNAL, Kind.ACTION, Kind.EXPERT)
        )
        free = products([*signals, *codes])
        standing = np.vstack([products([*fine, *mills, *lines_of(factors)]), products(signals, codes)])
        count, stems = len(features.directions), products(codes[:4])
        linear = [regress(factors, y, sample, free, standing, stems, rounds=2) for y in targets[:count]]
        wider = cls(linear, features.curved, [])._with_linear(factors)
        means = np.arange(len(factors), len(wider))
        standing = np.vstack([products([*means, *signals, *fine, *mills, *codes]), products(means, codes)])
        powers = [regress(wider, y, sample, products([0]), standing, rounds=1) for y in targets[count:]]
        return cls(linear, features.curved, powers)

    def _with_linear(self, factors: Factors) -> Factors:
        means = np.array([fit(factors) for fit in self.linear])
        return factors.join(Factors.alternatives(np.vstack([means, powers_of(means[: self.curved])]), Kind.SIGNAL))

    def __call__(self, factors: Factors) -> Array:
        """(features, rows)."""
        wider = self._with_linear(factors)
        return np.vstack([wider.values[len(factors) :][: len(self.linear)], *(fit(wider) for fit in self.powers)])
