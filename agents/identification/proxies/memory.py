"""A summary of the history, for a U that persists: what the earlier values of Z forecast of this step's W.

It joins Z, as a further clue to U. Earlier advice is left out. In a log it is also the earlier action, so what it says
of U could not be told from what it did to the state, and would mislead after an override.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.core.inputs import dummies
from agents.core.saving import saveable
from agents.regression.atoms import Atoms, Kind
from agents.regression.ridge import residuals_after
from agents.regression.sample import subsample
from agents.regression.scaling import KNEE, Scaling
from confounded_envs import Dataset, History
from confounded_envs.support import Array

DECAYS = (0.4, 0.85)
MIN_SHARE = 0.005  # Of what the current step leaves unexplained of W.


@saveable
@dataclass(frozen=True)
class Memory:
    """``forecast`` maps fading sums of the earlier Z to columns. It has none where the past adds nothing."""

    scaling: Scaling
    forecast: Array

    @classmethod
    def fit(cls, data: Dataset) -> Memory:
        scaling = Scaling.fit(data.z, KNEE)
        sums = cls(scaling, np.eye(len(DECAYS) * data.z.shape[1])).of_log(data)[:, data.z.shape[1] :]
        rows = subsample(data, np.random.default_rng(0))
        now = np.hstack([data.observation[rows], data.z[rows], dummies(data.recommendation[rows], data.n_actions)])
        w = Scaling.fit(data.w, KNEE)(data.w[rows])
        atoms = Atoms.fit(now).with_constant(now)
        controls = atoms.values if len(atoms) < min(len(rows) / 10, 300) else atoms.values[atoms.kind <= Kind.LINE]
        w, past = np.hsplit(residuals_after(controls.T, np.hstack([w, sums[rows]]))[0], [w.shape[1]])
        slopes = np.linalg.lstsq(past, w, rcond=1e-6)[0]
        share = (past @ slopes).var(axis=0) / (w.var(axis=0) + 1e-12)
        shown = (share > MIN_SHARE) & (len(rows) * share > 2 * stats.chi2.isf(1e-3, past.shape[1]))
        return cls(scaling, slopes[:, shown])

    @property
    def used(self) -> bool:
        return bool(self.forecast.shape[1])

    def __call__(self, history: History) -> Array:
        """The current Z, and the summary."""
        if not self.used:
            return history.z
        earlier, ages = self.scaling(history.zs[:, :-1]), np.arange(history.t)[::-1]
        sums = np.hstack([np.einsum("ntz,t->nz", earlier, decay**ages) for decay in DECAYS])
        return np.hstack([history.z, sums @ self.forecast])

    def of_log(self, data: Dataset) -> Array:
        """The same for every row."""
        scaled, sums = self.scaling(data.z), np.zeros((len(DECAYS), *data.z.shape))
        for t in range(1, data.lengths.max()):
            rows = data.rows_at(t)
            sums[:, rows] = np.reshape(DECAYS, (-1, 1, 1)) * sums[:, rows - 1] + scaled[rows - 1]
        return np.hstack([data.z, np.hstack(list(sums)) @ self.forecast])
