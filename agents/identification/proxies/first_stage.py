"""The first stage of the shared bridge: functions of W, and their means given what a policy sees.

See "Proxies" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.proxies.expert import ExpertPrediction
from agents.regression.residuals import REACH, Residualiser, hermite
from agents.regression.ridge import column_space
from agents.regression.sample import Sample
from agents.regression.sparse.column_basis import Factors, Kind
from agents.regression.sparse.search import SparseFit, lines_of, products, regress
from agents.regression.strength import significant_rank
from confounded_envs.support import Array, one_hot

MAX_DIRECTIONS = 10  # Of W. Each costs a regression.
POWER_F = 100.0  # About the first-stage F above which an instrument's usual t-test keeps its level.
MAX_CURVED_DIRECTIONS = 2  # Powers of weaker ones are seldom predicted.


@saveable
@dataclass(frozen=True)
class ProxyFeatures:
    """The functions of W that a bridge may use: the directions that Z and the advice predict best, and their powers.

    The first ``shown`` directions are predicted beyond chance, and the first ``curved`` get powers.
    """

    residualiser: Residualiser
    directions: Array
    shown: int
    curved: int

    @classmethod
    def fit(
        cls, residualiser: Residualiser, w: Array, state: Factors, prediction: ExpertPrediction, advice: Array
    ) -> ProxyFeatures:
        clues = np.vstack([prediction.z_left, prediction.advice_residuals(advice)[1:]])
        left = residualiser(w, state)
        variances, axes = np.linalg.eigh(left @ left.T / len(w))
        varies = variances > 1e-6
        whitening = (axes[:, varies] / np.sqrt(variances[varies])).T if varies.any() else np.eye(1, len(left))
        tests = column_space(clues.T)
        turn, correlations, _ = np.linalg.svd(whitening @ left @ tests / np.sqrt(len(w)))
        shown = int(np.clip(significant_rank(correlations, len(w), (len(turn), tests.shape[1])), 1, MAX_DIRECTIONS))
        curved = min(shown, MAX_CURVED_DIRECTIONS) if residualiser.continuous.any() else 0
        return cls(residualiser, (turn.T @ whitening)[: min(shown + 1, MAX_DIRECTIONS)], shown, curved)

    def __call__(self, w: Array, state: Factors) -> Array:
        """(features, rows): the directions first."""
        linear = self.directions @ self.residualiser(w, state)
        return np.vstack([linear, powers_of(linear[: self.curved])])


def powers_of(directions: Array) -> Array:
    """Up to degree 4 in one direction. In two, up to degree 3, and their product."""
    if len(directions) == 2:
        first, second = np.clip(directions, -REACH, REACH)
        return np.vstack([hermite(first, 3), hermite(second, 3), first * second])
    return hermite(directions[0], 4) if len(directions) else directions


@saveable
@dataclass(frozen=True)
class FirstStageMeans:
    """The mean of each of :class:`ProxyFeatures`, given the state, Z and the advice.

    What is known of U is mostly in the means of the directions, so the powers' means are regressed on those too.
    """

    linear: list[SparseFit]
    curved: int
    powers: list[SparseFit]

    @classmethod
    def fit(cls, factors: Factors, features: ProxyFeatures, targets: Array, sample: Sample) -> FirstStageMeans:
        signals, fine, codes, mills = (
            np.flatnonzero(factors.kind == kind) for kind in (Kind.SIGNAL, Kind.FINE_SIGNAL, Kind.ACTION, Kind.EXPERT)
        )
        free = products([*signals, *codes])
        penalised = np.vstack([products([*fine, *mills, *lines_of(factors)]), products(signals, codes)])
        count = len(features.directions)
        base_terms = products(codes[:4])
        linear = [regress(factors, y, sample, free, penalised, base_terms, rounds=2) for y in targets[:count]]
        wider = cls(linear, features.curved, [])._with_linear(factors)
        means = np.arange(len(factors), len(wider))
        penalised = np.vstack([products([*means, *signals, *fine, *mills, *codes]), products(means, codes)])
        powers = [regress(wider, y, sample, products([0]), penalised, rounds=1) for y in targets[count:]]
        return cls(linear, features.curved, powers)

    def _with_linear(self, factors: Factors) -> Factors:
        means = np.array([fit(factors) for fit in self.linear])
        return factors.join(Factors.alternatives(np.vstack([means, powers_of(means[: self.curved])]), Kind.SIGNAL))

    def __call__(self, factors: Factors) -> Array:
        """(features, rows)."""
        wider = self._with_linear(factors)
        return np.vstack([wider.values[len(factors) :][: len(self.linear)], *(fit(wider) for fit in self.powers)])


def _identified(targets: Array, means: Array, directions: int, advice: Array) -> Array:
    """A map from all the functions of W to those that the bridge uses.

    It keeps the directions. It keeps a power, less what the earlier predictions explain of its own, if what is left is
    well predicted. The coefficient of any other could not be told from theirs, and would only add noise.
    """
    mixing = np.eye(directions, len(means))
    for unit in np.eye(len(means))[directions:]:
        known = np.vstack([mixing @ means, advice]).T
        both = np.column_stack([unit @ means, unit @ targets])
        slopes = np.linalg.lstsq(known, both, rcond=1e-8)[0]
        mean, target = (both - known @ slopes).T
        if len(mean) * max(target @ mean, 0) ** 2 > POWER_F * (target @ target) * (mean @ mean + 1e-9):
            mixing = np.vstack([mixing, unit - slopes[: len(mixing), 0] @ mixing])
    return mixing


@saveable
@dataclass(frozen=True)
class FirstStage:
    """``overridden`` says that the log's actions were not always the advice. They may then say more of U."""

    features: ProxyFeatures
    means: FirstStageMeans
    overridden: bool
    usable: Array  # From all the functions of W to those that the bridge uses, on the scale of the first one's mean.

    @classmethod
    def fit(
        cls,
        residualiser: Residualiser,
        w: Array,
        state: Factors,
        prediction: ExpertPrediction,
        rows: Rows,
        sample: Sample,
    ) -> FirstStage:
        features = ProxyFeatures.fit(residualiser, w, state, prediction, rows.advice)
        overridden = bool((rows.action != rows.advice).any())
        evidence = _evidence(prediction, rows, overridden)
        targets = features(w, state)
        fitted = FirstStageMeans.fit(evidence, features, targets, sample)
        means = fitted(evidence)
        usable = _identified(targets, means, len(features.directions), one_hot(rows.advice, len(prediction.chances)).T)
        return cls(features, fitted, overridden, usable / max(float(means[0].std()), 0.05))

    def read(self, prediction: ExpertPrediction, rows: Rows) -> Array:
        return self.usable @ self.means(_evidence(prediction, rows, self.overridden))

    def of_w(self, w: Array, state: Factors) -> Array:
        return self.usable @ self.features(w, state)

    def as_factors(self, predicted: Array) -> Factors:
        linear = np.arange(len(predicted)) < len(self.features.directions)
        return Factors.alternatives(predicted, np.where(linear, Kind.SIGNAL, Kind.FINE_SIGNAL))


def _evidence(prediction: ExpertPrediction, rows: Rows, overridden: bool) -> Factors:
    factors = prediction.with_advice(rows.advice)
    if not overridden:
        return factors
    count = len(prediction.chances)
    changes = (one_hot(rows.action, count) - one_hot(rows.advice, count)).T[1:]
    return factors.join(Factors.alternatives(changes, Kind.SIGNAL))
