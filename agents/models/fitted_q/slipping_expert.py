"""A model of an expert who slips, over all the steps of a log. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.core.chunks import chunks
from agents.core.saving import saveable
from agents.identification.proxies.expert import ExpertPrediction, with_z
from agents.models.fitted_q.slips import SlipNetwork
from agents.models.fitted_q.steps import Steps
from agents.regression.residuals import Residualiser
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind
from confounded_envs.support import Array

#: Whether a training row shows Z, and W. Decisions rest on Z, so it gets two turns.
SEEN = [(0, 0), (1, 0), (1, 0), (0, 1)]


@saveable
@dataclass(frozen=True)
class SlippingExpert:
    """One network for the advice given the state alone, the state and Z, or the state and W."""

    z: Residualiser
    w: Residualiser
    network: SlipNetwork

    @classmethod
    def fit(cls, basis: ColumnBasis, z: Residualiser, w: Residualiser, steps: Steps, seed: int) -> SlippingExpert:
        pieces = []
        for part in chunks(len(steps.rows), 20_000):
            state = basis.with_constant(steps.rows.state[part])
            pieces.append(_inputs(state, z(steps.rows.z[part], state), w(steps.w[part], state), [1, 1]))
        lines = pieces[0].shape[1] - len(z.lines) - len(w.lines) - 2
        widths = [lines, len(z.lines), len(w.lines), 1, 1]
        masks = [np.repeat([1, has_z, has_w, has_z, has_w], widths) for has_z, has_w in SEEN]
        advice = steps.rows.advice
        weight = steps.sample.weight
        return cls(z, w, SlipNetwork.fit(np.vstack(pieces), np.array(masks), advice, steps.n_actions, weight, seed))

    @property
    def n_actions(self) -> int:
        return len(self.network.layers[-2])

    def chances(self, state: Factors, z_left: Array | None = None, w_left: Array | None = None) -> Array:
        """(actions, rows)."""
        flags = [z_left is not None, w_left is not None]
        rows = state.values.shape[1]
        z_left = np.zeros((len(self.z.lines), rows)) if z_left is None else z_left
        w_left = np.zeros((len(self.w.lines), rows)) if w_left is None else w_left
        return self.network.chances(_inputs(state, z_left, w_left, flags)).T

    def predict(self, state: Factors, z: Array) -> ExpertPrediction:
        z_left = self.z(z, state)
        factors = with_z(state, z_left, self.z.continuous)
        return ExpertPrediction(factors, z_left, self.chances(state, z_left), self.network.slips)


def _inputs(state: Factors, z_left: Array, w_left: Array, flags: Sequence[int]) -> Array:
    marks = np.tile(np.array(flags, dtype=float)[:, None], z_left.shape[1])
    return np.vstack([state.values[state.kind == Kind.LINE], z_left.clip(-6, 6), w_left.clip(-6, 6), marks]).T
