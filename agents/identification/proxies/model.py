"""The proxies' model of one step. See "Proxies" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.proxies.anderson_rubin import OverrideTest
from agents.identification.proxies.balancing import BalancingScorer
from agents.identification.proxies.bridge import SharedBridge
from agents.identification.scores import Scorer, SparseModel, any_advice
from agents.regression.sparse.views import View
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class ProxyModel(SparseModel):
    """The shared bridge, behind the interface of ``scores.Model``."""

    bridge: SharedBridge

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
