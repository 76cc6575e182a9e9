"""One sparse bridge for all actions: ``E[q(W, S, A) - R | Z, S, A] = 0``.

q is a sum of products of: lines and curves in the state; the expert's usual chances given the state; a function of W;
and a code of the action. Given (S, Z, A), the mean of such a product is the same product with the function of W
replaced by its first-stage prediction. So one regression of the reward on those solves the equation. What the actions
share is learned once, and an action's own terms enter only as far as the data ask for them.

See "Proxies" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.core.inputs import Rows
from agents.core.rare_actions import supported
from agents.core.saving import saveable
from agents.identification.proxies.expert import Expert
from agents.identification.proxies.first_stage import FirstStage
from agents.regression.residuals import Residualiser
from agents.regression.sample import Sample, sample_of, subsample
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind
from agents.regression.sparse.views import View, centred_logs, starting_pool
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class BridgeDesign:
    """The features of q. They are learned without the reward."""

    basis: ColumnBasis
    expert: Expert
    stage: FirstStage
    logit_scale: float

    @classmethod
    def fit(cls, rows: Rows, w: Array, n_actions: int, sample: Sample) -> BridgeDesign:
        basis = ColumnBasis.fit(rows.state, coded=rows.coded)
        state = basis.with_constant(rows.state)
        expert = Expert.fit(state, rows.z, rows.advice, n_actions, sample)
        residualiser = Residualiser.fit(w, state, sample)
        stage = FirstStage.fit(residualiser, w, state, expert.predict(state, rows.z), rows, sample)
        return cls(basis, expert, stage, max(float(centred_logs(expert.predict(state, None).chances).std()), 0.2))

    def view(self, rows: Rows) -> View:
        return self.view_and_chances(rows)[0]

    def view_and_chances(self, rows: Rows) -> tuple[View, Array]:
        """With (rows, actions) chances of the advice, given the state and Z."""
        state = self.basis.with_constant(rows.state)
        prediction = self.expert.predict(state, rows.z)
        signals = self.stage.read(prediction, rows)
        usual = self.expert.predict(state, None).chances
        logits = centred_logs(usual) / self.logit_scale
        usual_advice = Factors.alternatives(np.vstack([logits[1:], 4 * (usual[1:] - 1 / len(usual))]), Kind.EXPERT)
        return View(state.join(usual_advice, self.stage.as_factors(signals)), logits[None]), prediction.chances.T

    def with_w(self, view: View, w: Array) -> View:
        return view.with_w(self.stage.of_w(w, view.shared))


@saveable
@dataclass(frozen=True)
class SharedBridge:
    design: BridgeDesign
    q: SparseQ
    allowed: Array

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> SharedBridge:
        chosen = subsample(data, rng)
        rows = Rows.of(data, chosen)
        sample = sample_of(data, chosen)
        found = BridgeDesign.fit(rows, data.w[chosen], data.n_actions, sample)
        pool_of = partial(starting_pool, strong=found.stage.features.shown, free_preferences=True, free_slopes=True)
        q = SparseQ.fit(data, data.reward, lambda index: found.view(Rows.of(data, index)), pool_of, chosen)
        return cls(found, q, supported(data.action, data.n_actions))
