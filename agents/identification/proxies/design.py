"""The features of the shared bridge. They are learned without the reward.

The bridge ``q(W, S, a)`` is a sum of products of: lines and curves in the state; the expert's usual chances given the
state; a function of W; and a code of the action. Given (S, Z, A), the mean of such a product is the same product with
the function of W replaced by its *reading*. So one regression of the reward on those solves the bridge's equation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.experts import Expert
from agents.identification.proxies.readings import FirstStage
from agents.identification.surprise import Surprise
from agents.regression.atoms import Atoms, Factors, Kind
from agents.regression.sample import Sample
from agents.regression.views import View, centred_logs
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class BridgeDesign:
    """For one step."""

    atoms: Atoms
    expert: Expert
    stage: FirstStage
    logit_scale: float

    @classmethod
    def fit(cls, rows: Rows, w: Array, n_actions: int, sample: Sample) -> BridgeDesign:
        atoms = Atoms.fit(rows.state)
        state = atoms.with_constant(rows.state)
        expert = Expert.fit(state, rows.z, rows.advice, n_actions, sample)
        stage = FirstStage.fit(Surprise.fit(w, state, sample), w, state, expert.look(state, rows.z), rows, sample)
        return cls(atoms, expert, stage, max(float(centred_logs(expert.look(state, None).chances).std()), 0.2))

    def view(self, rows: Rows) -> View:
        return self.view_and_chances(rows)[0]

    def view_and_chances(self, rows: Rows) -> tuple[View, Array]:
        """With (rows, actions) chances of the advice, given the state and Z."""
        state = self.atoms.with_constant(rows.state)
        outlook = self.expert.look(state, rows.z)
        readings = self.stage.read(outlook, rows)
        usual = self.expert.look(state, None).chances
        logits = centred_logs(usual) / self.logit_scale
        habits = Factors.alternatives(np.vstack([logits[1:], 4 * (usual[1:] - 1 / len(usual))]), Kind.EXPERT)
        return View(state.join(habits, self.stage.as_factors(readings)), logits[None]), outlook.chances.T

    def with_w(self, view: View, w: Array) -> View:
        return view.with_w(self.stage.of_w(w, view.shared))


def reads_w(terms: Array, view: View) -> Array:
    """Which terms hold a function of W."""
    return np.isin(terms, view.readings).sum(axis=1) > 0
