"""Models of the expert's advice. They sharpen the first stage, and serve as a prior on what is good.

See "Proxies" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from agents.core.inputs import action_codes
from agents.core.saving import saveable
from agents.regression.residuals import Residualiser, hermite
from agents.regression.sample import Sample
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import Factors, Kind
from confounded_envs.support import Array, one_hot


@saveable
@dataclass(frozen=True)
class Expert:
    """The chance of each recommendation, given the state and Z."""

    z: Residualiser
    advice: Chances

    @classmethod
    def fit(cls, state: Factors, z: Array, advice: Array, n_actions: int, sample: Sample) -> Expert:
        residualiser = Residualiser.fit(z, state, sample)
        factors = with_z(state, residualiser(z, state), residualiser.continuous)
        return cls(residualiser, Chances.fit(factors, advice, n_actions, sample))

    def predict(self, state: Factors, z: Array | None) -> ExpertPrediction:
        """With no Z, as if it were just what the state predicts."""
        z_left = np.zeros((len(self.z.lines), state.values.shape[1])) if z is None else self.z(z, state)
        factors = with_z(state, z_left, self.z.continuous)
        return ExpertPrediction(factors, z_left, self.advice(factors).T)


def with_z(state: Factors, z_left: Array, continuous: Array) -> Factors:
    parts = []
    for column, is_continuous in zip(z_left, continuous, strict=True):
        values = np.vstack([column, hermite(column, 3)]) if is_continuous else column[None]
        parts.append(Factors.alternatives(values, np.where(np.arange(len(values)), Kind.FINE_SIGNAL, Kind.SIGNAL)))
    return state.join(*parts)


@dataclass(frozen=True)
class ExpertPrediction:
    """Rows before the advice: the factors of the state and Z, Z's residual, and (actions, rows) chances.

    ``slips`` is the chance that the advice is drawn uniformly, whatever the expert intends.
    """

    factors: Factors
    z_left: Array
    chances: Array
    slips: float = 0.0

    @property
    def intended(self) -> Array:
        """(actions, rows): the chance that the expert intends each action."""
        return np.clip((self.chances - self.slips / len(self.chances)) / (1 - self.slips), 1e-6, 1 - 1e-6)

    def meant(self, advice: Array) -> Array:
        """The chance that the advice is no slip."""
        if not self.slips:
            return np.ones(len(advice))
        each = np.arange(len(advice))
        return (1 - self.slips) * self.intended[advice, each] / self.chances[advice, each]

    def advice_residuals(self, advice: Array) -> Array:
        """(actions, rows): how far the advice moves the chance of each intent."""
        return self.meant(advice) * (one_hot(advice, len(self.chances)).T - self.intended)

    def with_advice(self, advice: Array) -> Factors:
        """An unlikely intent says more of U, so the advice also enters less its chance, and by the Mills ratio."""
        given = one_hot(advice, len(self.chances)).T * self.meant(advice)
        intended = self.intended
        mills = given * np.exp(-0.5 * ndtri(intended) ** 2) / (2.5 * intended)
        values = np.vstack([action_codes(advice, len(given)), 2 * self.advice_residuals(advice)[1:], mills])
        kinds = np.where(np.arange(len(values)) < len(values) - len(mills), Kind.ACTION, Kind.EXPERT)
        return self.factors.join(Factors.alternatives(values, kinds))
