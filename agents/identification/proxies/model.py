"""Proxies as a way of identification, for one step. See "Proxies" in docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.proxies.anderson_rubin import OverrideTest
from agents.identification.proxies.balancing import BalancingScorer
from agents.identification.proxies.bridge import SharedBridge
from agents.identification.scores import Choices, Scorer, Scores, SparseModel, any_advice
from agents.regression.sparse.views import View
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class ProxyModel(SparseModel):
    """The shared bridge, behind the interface of ``scores.Model``."""

    bridge: SharedBridge

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> ProxyModel:
        return cls(SharedBridge.fit(data, rng))

    @property
    def possible(self) -> Array:
        return any_advice(self.bridge.allowed)

    @property
    def q(self) -> SparseQ:  # type: ignore[override]
        return self.bridge.q

    def view(self, rows: Rows) -> View:
        return self.bridge.design.view(rows)

    def scorer(self, data: Dataset, held_out: Array) -> Scorer:
        return BalancingScorer(self.bridge, data, held_out)

    def tester(self, data: Dataset) -> OverrideTest:
        return OverrideTest(self.bridge, data)

    def describe(self) -> str:
        return f"one sparse bridge for all actions, with {self.q.clear.sum()} clear terms"


def leak_slopes(scores: Scores, policies: Sequence[Choices]) -> Array:
    """How much the estimated gain would be overstated if one standard deviation of each column of Z added 1 to R.

    No policy changes Z, so such an effect would reach the estimate only through the weights on the residuals.
    """
    data = scores.data
    scorers = [cast(BalancingScorer, fold.scorer) for fold in scores.folds]
    g = scores.gather([scorer.weights(each) for scorer, each in zip(scorers, policies, strict=True)])
    z = (data.z - data.z.mean(axis=0)) / np.maximum(data.z.std(axis=0), 1e-300)
    return np.average(g[:, None] * z, axis=0, weights=data.weight)
