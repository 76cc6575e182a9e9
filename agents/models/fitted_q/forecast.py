"""A summary of the history, for a U that persists: what the past forecasts of this step's W.

It joins Z, as a further clue to U. The past enters as the last change in the observation, the last action, and fading
means of Z. The earlier advice helps to show that U persists, but is no input: in a log it is also the earlier action,
so it would mislead after an override.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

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
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array

DECAYS = (0.4, 0.85)  # Memories of about 2 steps and about 7. The regression weighs them.
MIN_SHARE = 0.005  # Of what the current step leaves unexplained of W.
FORECAST_ROWS = 15_000
MAX_FORECASTS = 4
MAX_PAIRED_COLUMNS = 6
PERSISTENT = (
    "Earlier values of Z predict W, so the hidden state persists. This method takes it to be drawn afresh at each "
    "step, and the interval does not count the bias that results."
)


@saveable
@dataclass(frozen=True)
class Forecast:
    """``fits`` is empty where the past adds nothing."""

    n_actions: int
    basis: ColumnBasis
    fits: list[SparseFit]

    @classmethod
    def fit(cls, data: Dataset) -> Forecast:
        rows = subsample(data, np.random.default_rng(0), FORECAST_ROWS)
        inputs = _logged_inputs(data)[rows]
        if not len(needed := _columns_forecast(data, rows, inputs)):
            return cls(data.n_actions, ColumnBasis([]), [])
        basis = ColumnBasis.fit(inputs)
        factors = basis.with_constant(inputs)
        w = Scaling.fit(data.w, KNEE)(data.w[rows])
        return cls(data.n_actions, basis, [mean_of(y, factors, sample_of(data, rows), rounds=5) for y in w.T[needed]])

    @property
    def used(self) -> bool:
        return bool(self.fits)

    def _joined(self, z: Array, inputs: Array) -> Array:
        parts = np.array_split(inputs, len(inputs) // 8192 + 1)
        factors = map(self.basis.with_constant, parts)
        return np.hstack([z, np.vstack([np.column_stack([fit(each) for fit in self.fits]) for each in factors])])

    def __call__(self, history: History) -> Array:
        """The current Z, and the forecasts."""
        if not self.used:
            return history.z
        t = history.t
        change = history.observation - history.observations[:, max(t - 1, 0)]
        last = dummies(history.actions[:, -1] if t else np.zeros(len(history), dtype=np.int64), self.n_actions)
        sums = (filtered(history, (self, decay), partial(_fading_sums, decay)) for decay in DECAYS)
        means = [own / max((1 - decay**t) / (1 - decay), 1) for own, decay in zip(sums, DECAYS, strict=True)]
        started = np.full((len(history), 1), t > 0)
        return self._joined(history.z, np.hstack([history.observation, started, change, last, *means]))

    def of_log(self, data: Dataset) -> Array:
        """The same for every row."""
        return self._joined(data.z, _logged_inputs(data)) if self.used else data.z


def _fading_sums(decay: float, before: Array | None, history: History) -> Array:
    """Of the earlier Z."""
    added = np.einsum("ntz,t->nz", history.zs[:, :-1], decay ** np.arange(history.t)[::-1])
    return added if before is None else added + decay**history.t * before


def _logged_inputs(data: Dataset) -> Array:
    started = (data.t > 0)[:, None]
    change = (data.observation - np.roll(data.observation, 1, axis=0)) * started
    last = dummies(np.roll(data.action, 1), data.n_actions) * started
    return np.hstack([data.observation, started, change, last, *(_fading_means(data, data.z, x) for x in DECAYS)])


def _fading_means(data: Dataset, values: Array, decay: float) -> Array:
    sums = np.zeros_like(values)
    for t in range(1, data.lengths.max()):
        rows = data.rows_at(t)
        sums[rows] = decay * sums[rows - 1] + values[rows - 1]
    return sums / np.maximum((1 - decay**data.t) / (1 - decay), 1)[:, None]


def _columns_forecast(data: Dataset, rows: Array, inputs: Array) -> Array:
    """The columns of W that the past is shown to predict, by linear tests."""
    advice = _fading_means(data, dummies(data.recommendation, data.n_actions), DECAYS[-1])[rows]
    width = data.observation.shape[1]
    inputs = np.hstack([inputs, advice])
    inputs = Scaling.fit(inputs, KNEE)(inputs)
    now = np.hstack([inputs[:, : width + 1], data.z[rows], dummies(data.recommendation[rows], data.n_actions)])
    past = inputs[:, width + 1 :]
    if width <= MAX_PAIRED_COLUMNS:
        past = np.hstack([(inputs[:, :width, None] * past[:, None, :width]).reshape(len(rows), -1), past])
    basis = ColumnBasis.fit(now).with_constant(now)
    controls = basis.values if len(basis) < min(len(rows) / 10, 300) else basis.values[basis.kind <= Kind.LINE]
    w = Scaling.fit(data.w, KNEE)(data.w[rows])
    w, past = np.hsplit(residuals_after(controls.T, np.hstack([w, past]))[0], [w.shape[1]])
    share = (past @ np.linalg.lstsq(past, w, rcond=1e-6)[0]).var(axis=0) / (w.var(axis=0) + 1e-12)
    shown = (share > MIN_SHARE) & (len(rows) * share > 1.5 * stats.chi2.isf(1e-3, past.shape[1]))
    best = np.argsort(-share, kind="stable")[:MAX_FORECASTS]
    return best[shown[best]]
