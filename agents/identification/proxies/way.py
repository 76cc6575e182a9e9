"""What the proxies Z and W identify, and what they need. See "Proxies" in docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.checks import Scrutiny
from agents.identification.proxies.anderson_rubin import OverrideTest
from agents.identification.proxies.balancing import BalancingScorer
from agents.identification.proxies.bridge import SharedBridge
from agents.identification.proxies.scrutiny import ProxyScrutiny
from agents.identification.scores import Choices, Scorer, Scores, SparseModel, any_advice
from agents.identification.way import Way
from agents.regression.cells import is_discrete
from agents.regression.sparse.views import View
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset
from confounded_envs.support import Array, cell_index


@saveable
@dataclass(frozen=True)
class ProxyModel(SparseModel):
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


class ProxyWay(Way):
    method = "doubly_robust"
    name = "proxies"
    scrutiny = ProxyScrutiny()
    covers_steps = True
    premises = (
        "Z affects the reward only through the hidden state, the recorded state and the action.",
        "W is affected by neither the action, the recommendation nor Z, given the hidden and the recorded state.",
        "The errors of Z and W are independent: the two do not come from the same rater, device or sample.",
        "The proxies reflect everything hidden that drives both the expert and the reward.",
    )

    def has_roles(self, data: Dataset) -> bool:
        return bool(data.z.size and data.w.size)

    def fit(self, data: Dataset, rng: np.random.Generator) -> ProxyModel:
        return ProxyModel(SharedBridge.fit(data, rng))

    def assumptions(self, data: Dataset) -> list[str]:
        found = super().assumptions(data)
        levels = [int(cell_index(proxy).max()) + 1 for proxy in (data.z, data.w) if proxy.size and is_discrete(proxy)]
        if not levels:
            return found
        limit = f"What is hidden has at most {min(levels)} levels: a proxy with so few values can stand for no more."
        return [limit, *found]

    def _obstacle_in_rows(self, data: Dataset) -> str | None:
        """The advice need not have been followed."""
        if data.lengths.max() == 1:
            return self._too_few_rows(data)
        if not data.advised.all():
            return "over several steps, the recommendation must be recorded on the randomised rows too"
        return None

    def scrutiny_under(self, estimators: Scrutiny) -> Scrutiny:
        """Each estimator asks something else of the proxies."""
        return estimators

    def leak_slopes(self, scores: Scores, policies: Sequence[Choices]) -> dict[str, float]:
        """No policy changes Z, so its effect would reach the estimate only through the weights on the residuals."""
        data = scores.data
        weights = []
        for fold, policy in zip(scores.folds, policies, strict=True):
            assert isinstance(fold.scorer, BalancingScorer)
            weights.append(fold.scorer.weights(policy))
        z = (data.z - data.z.mean(axis=0)) / np.maximum(data.z.std(axis=0), 1e-300)
        slopes = np.average(scores.gather(weights)[:, None] * z, axis=0, weights=data.weight)
        return dict(zip(data.schema.features("z"), slopes.tolist(), strict=True))
