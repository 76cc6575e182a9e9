"""A summary of the history, for a U that persists: what the past forecasts of this step's W.

It joins Z, as a further clue to U. The past enters as the last change in the observation, the last action, and fading
means of Z and of the advice. In a log the earlier advice is also the earlier action, so its mean can mislead after an
override. It is therefore used only where the rest of the past leaves much of its forecast unexplained.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from agents.core.inputs import dummies
from agents.core.saving import saveable
from agents.regression.ridge import residuals_after
from agents.regression.sample import sample_of, subsample
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sparse.chances import mean_of
from agents.regression.sparse.column_basis import ColumnBasis, Kind
from agents.regression.sparse.search import SparseFit
from confounded_envs import Dataset, History
from confounded_envs.support import Array

DECAYS = (0.4, 0.85)  # Memories of about 2 steps and about 7. The regression weighs them.
MIN_SHARE = 0.005  # Of what the current step leaves unexplained of W.
ADVICE_SHARE = 0.05  # The same, for the mean of the advice.
FORECAST_ROWS = 15_000
MAX_FORECASTS = 4
MAX_PAIRED_COLUMNS = 6


@saveable
@dataclass(frozen=True)
class Forecast:
    """``fits`` is empty where the past adds nothing. ``inputs`` picks from the observation and the past's columns."""

    n_actions: int
    inputs: Array
    basis: ColumnBasis
    fits: list[SparseFit]

    @classmethod
    def fit(cls, data: Dataset) -> Forecast:
        rows, inputs = subsample(data, np.random.default_rng(0), FORECAST_ROWS), _logged_inputs(data)
        needed, with_advice = _columns_forecast(data, rows, inputs[rows])
        if not len(needed):
            return cls(data.n_actions, np.empty(0, dtype=np.int64), ColumnBasis([]), [])
        picked = np.arange(inputs.shape[1] - (0 if with_advice else data.n_actions - 1))
        basis = ColumnBasis.fit(inputs[rows][:, picked])
        factors, w = basis.with_constant(inputs[rows][:, picked]), Scaling.fit(data.w, KNEE)(data.w[rows])
        fits = [mean_of(w[:, column], factors, sample_of(data, rows), rounds=5) for column in needed]
        return cls(data.n_actions, picked, basis, fits)

    @property
    def used(self) -> bool:
        return bool(self.fits)

    def _joined(self, z: Array, inputs: Array) -> Array:
        parts = np.array_split(inputs[:, self.inputs], len(inputs) // 8192 + 1)
        factors = map(self.basis.with_constant, parts)
        return np.hstack([z, np.vstack([np.column_stack([fit(each) for fit in self.fits]) for each in factors])])

    def __call__(self, history: History) -> Array:
        """The current Z, and the forecasts."""
        if not self.used:
            return history.z
        t, ages = history.t, np.arange(history.t)[::-1]
        change = history.observation - history.observations[:, max(t - 1, 0)]
        last = dummies(history.actions[:, -1] if t else np.zeros(len(history), dtype=np.int64), self.n_actions)
        advice = history.recommendations[:, :-1, None] == np.arange(1, self.n_actions)
        faded = [(history.zs[:, :-1], decay) for decay in DECAYS] + [(advice, DECAYS[-1])]
        means = [np.einsum("ntz,t->nz", x, decay**ages) / max((decay**ages).sum(), 1) for x, decay in faded]
        started = np.full((len(history), 1), t > 0)
        return self._joined(history.z, np.hstack([history.observation, started, change, last, *means]))

    def of_log(self, data: Dataset) -> Array:
        """The same for every row."""
        return self._joined(data.z, _logged_inputs(data)) if self.used else data.z


def _logged_inputs(data: Dataset) -> Array:
    started = (data.t > 0)[:, None]
    change = (data.observation - np.roll(data.observation, 1, axis=0)) * started
    last = dummies(np.roll(data.action, 1), data.n_actions) * started
    faded = [(data.z, decay) for decay in DECAYS] + [(dummies(data.recommendation, data.n_actions), DECAYS[-1])]
    return np.hstack([data.observation, started, change, last, *(_fading_means(data, *each) for each in faded)])


def _fading_means(data: Dataset, values: Array, decay: float) -> Array:
    sums = np.zeros_like(values)
    for t in range(1, data.lengths.max()):
        rows = data.rows_at(t)
        sums[rows] = decay * sums[rows - 1] + values[rows - 1]
    return sums / np.maximum((1 - decay**data.t) / (1 - decay), 1)[:, None]


def _columns_forecast(data: Dataset, rows: Array, inputs: Array) -> tuple[Array, bool]:
    """The columns of W that the past is shown to predict, by linear tests, and whether the advice's mean adds much."""
    width, inputs = data.observation.shape[1], Scaling.fit(inputs, KNEE)(inputs)
    now = np.hstack([inputs[:, : width + 1], data.z[rows], dummies(data.recommendation[rows], data.n_actions)])
    past = inputs[:, width + 1 :]
    if width <= MAX_PAIRED_COLUMNS:
        past = np.hstack([(inputs[:, :width, None] * past[:, None, :width]).reshape(len(rows), -1), past])
    basis = ColumnBasis.fit(now).with_constant(now)
    controls = basis.values if len(basis) < min(len(rows) / 10, 300) else basis.values[basis.kind <= Kind.LINE]
    w = Scaling.fit(data.w, KNEE)(data.w[rows])
    w, past = np.hsplit(residuals_after(controls.T, np.hstack([w, past]))[0], [w.shape[1]])
    share, without_advice = (
        (x @ np.linalg.lstsq(x, w, rcond=1e-6)[0]).var(axis=0) / (w.var(axis=0) + 1e-12)
        for x in (past, past[:, : past.shape[1] - data.n_actions + 1])
    )
    shown = (share > MIN_SHARE) & (len(rows) * share > 1.5 * stats.chi2.isf(1e-3, past.shape[1]))
    best = np.argsort(-share, kind="stable")[:MAX_FORECASTS]
    return best[shown[best]], bool((share - without_advice > ADVICE_SHARE).any())
