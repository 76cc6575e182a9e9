"""One sparse bridge for all actions: ``E[q(W, S, A) - R | Z, S, A] = 0``, with q as in ``design.py``.

What the actions share is learned once, and an action's own terms enter only as far as the data ask for them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.rare_actions import supported
from agents.core.saving import saveable
from agents.identification.proxies.design import BridgeDesign, SplitTerms, View
from agents.identification.scores import Gains
from agents.regression.bases import chunks
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse import CLEAR, TermSearch
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot

ROUNDS = 4


@saveable
@dataclass(frozen=True)
class SharedBridge:
    """The reward is ``shift + scale * coefficients @ terms``.

    ``variances`` and ``noise`` are the learned prior and the residual variance, and ``covariance`` is the posterior's.
    ``clear`` marks the terms that the data, or the model itself, call for.
    """

    design: BridgeDesign
    terms: Array
    coefficients: Array
    covariance: Array
    variances: Array
    clear: Array
    noise: float
    shift: float
    scale: float
    allowed: Array

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> SharedBridge:
        """The terms are chosen on a subsample of a large table, and their coefficients on all of it."""
        chosen = subsample(data, rng)
        rows, sample = Rows.of(data, chosen), sample_of(data, chosen)
        found = BridgeDesign.fit(rows, data.w[chosen], data.n_actions, sample)
        view, shift, scale = found.view(rows), float(data.reward.mean()), float(data.reward.std()) or 1.0
        pool, y = found.pool(view), (data.reward - shift) / scale
        search = TermSearch(view.factors(rows.action), sample, pool.free, pool.standing, pool.stems).fit(
            y[chosen], ROUNDS
        )
        if len(chosen) < len(y):
            parts = (Rows.of(data, part) for part in chunks(len(y)))
            designs = (found.view(part).split(search.terms).at(part.action) for part in parts)
            search.settle_on(designs, y, sample_of(data, np.arange(len(y))))
        return cls.of(found, search, shift, scale, supported(data.action, data.n_actions))

    @classmethod
    def of(cls, found: BridgeDesign, search: TermSearch, shift: float, scale: float, allowed: Array) -> SharedBridge:
        return cls(
            design=found,
            terms=search.terms,
            coefficients=search.posterior.mean,
            covariance=search.posterior.root.T @ search.posterior.root,
            variances=search.variances,
            clear=(search.kept > CLEAR) | (np.arange(len(search.terms)) < search.free),
            noise=search.noise,
            shift=shift,
            scale=scale,
            allowed=allowed,
        )

    def _acting(self, view: View) -> tuple[SplitTerms, Array, Array]:
        """The terms that depend on the action, with their coefficients and covariance in the reward's units."""
        acts = self.terms[:, 0] >= len(view.shared)
        covariance = self.scale**2 * self.covariance[np.ix_(acts, acts)]
        return view.split(self.terms[acts]), self.scale * self.coefficients[acts], covariance

    def gains(self, rows: Rows, base: Array) -> Gains:
        found = Gains(*np.empty((2, len(rows), len(self.allowed))))
        for part in chunks(len(rows)):
            terms, coefficients, covariance = self._acting(self.design.view(rows[part]))
            at_base = terms.at(base[part])
            for action in range(len(self.allowed)):
                change = terms.at(action) - at_base
                found.mean[part, action] = coefficients @ change
                found.variance[part, action] = np.einsum("ij,ij->j", covariance @ change, change)
        return found

    def mean_gains(self, rows: Rows) -> Gains:
        terms, coefficients, covariance = self._acting(self.design.view(rows))
        advised = one_hot(rows.advice, len(self.allowed))
        changes = np.array([terms.total(constant - advised) for constant in np.eye(len(self.allowed))]) / len(rows)
        return Gains(changes @ coefficients, np.einsum("ij,ij->i", changes @ covariance, changes))
