"""The features of one bridge for all steps: those of ``bridge.py``, with the clock in the state and a sharper expert.

Besides the expert's usual chance of an action, the bridge gets that chance given W too. It stands for whether the
expert, who saw U, would have meant that action. Its first stage uses the advice, discounted where it looks like a slip.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from agents.core.folds import next_seed
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.identification.proxies.expert import ExpertPrediction
from agents.identification.proxies.first_stage import FirstStage
from agents.models.fitted_q.forecast import Forecast
from agents.models.fitted_q.pooled_q import Expectation, Log
from agents.models.fitted_q.slipping_expert import SlippingExpert
from agents.models.fitted_q.steps import Steps, with_clock
from agents.regression.residuals import REACH, Residualiser
from agents.regression.sample import subsample
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind, Line
from agents.regression.sparse.search import products
from agents.regression.sparse.views import View, centred_logs
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

STAGE_ROWS = 15_000


@saveable
@dataclass(frozen=True)
class PooledDesign:
    """``centres`` are curves in W's mean given the state, the one combination of columns that U is known to follow.

    ``w_slopes`` predicts what W adds to the expert's chances, from ``_clues``.
    """

    forecast: Forecast
    horizon: int
    basis: ColumnBasis
    expert: SlippingExpert
    stage: FirstStage
    centres: ColumnBasis
    w_slopes: Array
    w_scale: float

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> PooledDesign:
        forecast = Forecast.fit(data)
        steps = Steps.of(data, forecast.of_log(data))
        some = steps[subsample(data, rng, STAGE_ROWS)]
        basis = ColumnBasis.fit(some.rows.state, doubled=False)
        state = basis.with_constant(some.rows.state)
        z, w = (Residualiser.fit(proxy, state, some.sample) for proxy in (some.rows.z, some.w))
        expert = SlippingExpert.fit(basis, z, w, steps, next_seed(rng))
        prediction = expert.predict(state, some.rows.z)
        usual = expert.chances(state)
        stage = FirstStage.fit(w, some.w, state, prediction, some.rows, some.sample)
        added = expert.chances(state, w_left=w(some.w, state)) - usual
        clues = _clues(prediction, usual, some.rows.advice).reshape(3, -1)
        w_slopes = np.linalg.lstsq(clues.T, added.ravel(), rcond=1e-6)[0]
        # On the scale of the chances themselves: W shows only this share of what the advice says of the intent.
        w_scale = max(float(w_slopes[1:].sum()), 0.1)
        centres = ColumnBasis.fit(w.centres(state), doubled=False)
        return cls(forecast, data.horizon, basis, expert, stage, centres, w_slopes, w_scale)

    @property
    def uses_history(self) -> bool:
        return self.forecast.used

    def log(self, data: Dataset) -> Log:
        steps = Steps.of(data, self.forecast.of_log(data), self.horizon)
        expected = self.expect(steps.rows)
        with_w = partial(self.with_w, expected.view, steps.w)
        # Where U persists, the next step's first stage holds this step's Z, which must reach the target only through U.
        return Log(steps, expected, with_w, self.forecast.used, self.stage.features.shown, self._trend(expected.view))

    def _trend(self, view: View) -> Array:
        """Low orders of the action, U, the state's summary and the clock, in all their products.

        A policy leads to states that the log seldom reached, where a sparse fit has no reason to bend. Balancing these
        terms carries the logged trend there, and widens the interval as far as that is a guess.
        """
        shared = view.shared
        size = self.basis.size
        clock = np.flatnonzero(shared.variable == shared.variable[size - 1])[:2]
        centre = size
        action = len(shared) + (0 if view.preferences.shape[1] == 2 else view.preferences.shape[1] + 2)
        powers = view.signals[len(self.stage.features.directions) :]
        return products([0, action], [0, view.signals[0], *powers[:1]], [0, centre], [0, *clock])

    def facing(self, history: History) -> Rows:
        """A policy can drive the state past the log's edge, where the fit would rest on its one most extreme row."""
        observation = _within_bulk([curves.line for curves in self.basis.columns], history.observation)
        z = self.forecast(history)
        if self.expert.z.cells is None:
            z = _within_bulk(self.expert.z.lines, z)
        return Rows(with_clock(observation, history.t, self.horizon), z, history.recommendation, history.recommendation)

    def expect(self, rows: Rows, use_recommendation: bool = True) -> Expectation:
        """Without the recommendation, the first stage is averaged over it."""
        state = self.basis.with_constant(rows.state)
        prediction = self.expert.predict(state, rows.z)
        usual = self.expert.chances(state)
        likeliest = intended = prediction.chances.argmax(axis=0)
        if use_recommendation:
            signals = self.stage.read(prediction, rows)
            added = np.tensordot(self.w_slopes, _clues(prediction, usual, rows.advice), axes=1)
            intended = (prediction.intended + prediction.advice_residuals(rows.advice)).argmax(axis=0)
        else:
            each = (np.full(len(rows), advice) for advice in range(len(usual)))
            given = [self.stage.read(prediction, replace(rows, advice=c, action=c)) for c in each]
            signals = np.einsum("cn,cfn->fn", prediction.chances, given)
            added = self.w_slopes[0] * (prediction.chances - usual)
        usual_advice = Factors.alternatives(2 * (usual[1:] - 1 / len(usual)), Kind.EXPERT)
        preferences = np.array([centred_logs(usual) / 2, 2 * (usual - 1 / len(usual)), 2 * added / self.w_scale])
        preferences[2] += preferences[1]
        first_stage = self.stage.as_factors(self._with_square(signals, signals[0]))
        shared = state.join(self.centres(self.expert.w.centres(state)), usual_advice, first_stage)
        return Expectation(View(shared, preferences), intended, likeliest, prediction.chances.T)

    def with_w(self, view: View, w: Array) -> View:
        state = view.shared.first(self.basis.size)
        added = self.expert.chances(state, w_left=self.expert.w(w, state)) - self.expert.chances(state)
        preferences = np.array([*view.preferences[:2], view.preferences[1] + 2 * added / self.w_scale])
        features = self._with_square(self.stage.of_w(w, state), view.shared.values[view.signals[0]])
        return replace(view.with_w(features), preferences=preferences)

    def _with_square(self, features: Array, predicted: Array) -> Array:
        """The value to come is curved in U even where the reward is not, and a bridge without W^2 mistakes that for an
        effect.

        Where the data are too few to predict W^2 directly, W's spread about its prediction r is taken to be constant.
        The mean of W^2 is then that of ``2 r W - r^2``, up to that constant.
        """
        if not self.stage.features.curved or len(features) > len(self.stage.features.directions):
            return features
        predicted = predicted.clip(-REACH, REACH)
        return np.vstack([features, (2 * predicted * features[0] - predicted**2 - 1) / np.sqrt(2)])


def _within_bulk(lines: list[Line], columns: Array) -> Array:
    moved = columns.astype(float)
    for place, column in enumerate(columns.T):
        moved[:, place] = lines[place].within_bulk(column)
    return moved


def _clues(prediction: ExpertPrediction, usual: Array, advice: Array) -> Array:
    """(3, actions, rows): what Z adds to the expert's chances, what the advice adds as an intent, and as it stands."""
    given = one_hot(advice, len(usual)).T
    return np.array([prediction.chances - usual, prediction.advice_residuals(advice), given - prediction.chances])
