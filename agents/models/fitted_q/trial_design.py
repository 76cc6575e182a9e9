"""The features of one q for all steps, where nothing is hidden: the actions were randomised, or are taken to be.

See "One q for all steps" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from agents.core.folds import next_seed
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.models.fitted_q.pooled_q import Expectation, Log
from agents.models.fitted_q.recall import Recall
from agents.models.fitted_q.slipping_expert import SlippingExpert
from agents.models.fitted_q.steps import Steps, with_clock
from agents.regression.cells import cell_sums
from agents.regression.residuals import Residualiser
from agents.regression.ridge import column_space, residuals_after
from agents.regression.sample import subsample
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind
from agents.regression.sparse.views import View, centred_logs
from agents.regression.strength import controls_for
from confounded_envs import Dataset, History
from confounded_envs.rollouts.filters import filtered
from confounded_envs.support import Array, one_hot

HISTORY_LEVEL = 0.01  # A false alarm only adds columns.
PAIRED_ACTIONS = 6  # With more, a slope for each action on each other's count would be mostly noise.


@saveable
@dataclass(frozen=True)
class UnconfoundedDesign:
    """Z joins the state. ``taken`` is P(action | advice), or ``None`` where q does not read the advice.

    With ``uses_history``, how often each action was taken so far joins it too: a trial's table seldom records that.
    With ``recall``, so does the mean of the observations so far, and an action's own count has one effect for all.
    """

    horizon: int
    basis: ColumnBasis
    expert: SlippingExpert
    taken: Array | None
    use_z: bool
    uses_history: bool
    recall: Recall | None

    @classmethod
    def fit(
        cls, data: Dataset, rng: np.random.Generator, with_advice: bool = True, use_z: bool = True
    ) -> UnconfoundedDesign:
        """Without the advice, the expert that is modelled is whoever took the logged actions."""
        uses_history = with_advice and _past_matters(data)
        recall = Recall.fit(data) if uses_history else None
        steps = _steps(data, use_z, uses_history, recall)
        count = data.n_actions
        with_advice = with_advice and bool(data.advised.any())
        some = steps[subsample(data, rng)]
        basis = ColumnBasis.fit(some.rows.state, doubled=False)
        nothing = Residualiser(None, [], [], np.empty(0))
        seen = steps if with_advice else replace(steps, rows=replace(steps.rows, advice=data.action))
        expert = SlippingExpert.fit(basis, nothing, nothing, seen, next_seed(rng))
        counts = cell_sums(data.recommendation, one_hot(data.action, count), count) + 1e-3
        taken = counts / counts.sum(axis=1, keepdims=True) if with_advice else None
        return cls(data.horizon, basis, expert, taken, use_z, uses_history, recall)

    def facing(self, history: History) -> Rows:
        columns = np.hstack([history.observation, history.z]) if self.use_z else history.observation
        if self.recall:
            columns = np.hstack([columns, self.recall.after(history)])
        if self.uses_history:
            columns = np.hstack([columns, filtered(history, (self,), self._count_actions)])
        advice = history.recommendation
        return Rows(with_clock(columns, history.t, self.horizon), columns[:, :0], advice, advice)

    def _count_actions(self, before: Array | None, history: History) -> Array:
        counts = one_hot(history.actions, self.expert.n_actions).sum(axis=1)
        return counts if before is None else before + counts

    def log(self, data: Dataset) -> Log:
        steps = _steps(data, self.use_z, self.uses_history, self.recall, self.horizon)
        expected = self.expect(steps.rows)
        signals = 0 if self.taken is None else len(self.taken) - 1
        return Log(steps, expected, lambda: expected.view, False, strong=signals, randomized=True)

    def expect(self, rows: Rows, use_recommendation: bool = True) -> Expectation:
        """The advice enters only by what it adds to the state, so leaving that out averages over it."""
        state = self.basis.with_constant(rows.state)
        prediction = self.expert.predict(state, rows.z)
        usual = prediction.chances
        count = len(prediction.chances)
        shared = state.join(Factors.alternatives(2 * (usual[1:] - 1 / count), Kind.EXPERT))
        preferences: list[Array] = [centred_logs(usual) / 2, 2 * (usual - 1 / count)]
        likeliest = usual.argmax(axis=0)
        if self.recall:
            end = rows.state.shape[1] - with_clock(rows.z, 0, self.horizon).shape[1]
            preferences.append(2.0 * (rows.state[:, end - count : end].T > 0))
        if self.taken is None:
            return Expectation(View(shared, np.array(preferences)), likeliest, likeliest, usual.T)
        residual = prediction.advice_residuals(rows.advice) if use_recommendation else np.zeros_like(usual)
        shared = shared.join(Factors.alternatives(2 * residual[1:], Kind.SIGNAL))
        view = View(shared, np.array([*preferences, 2 * residual]))
        chances = self.taken[rows.advice] if use_recommendation else usual.T @ self.taken
        return Expectation(view, (prediction.intended + residual).argmax(axis=0), likeliest, chances)


def _steps(data: Dataset, use_z: bool, uses_history: bool, recall: Recall | None, horizon: int | None = None) -> Steps:
    steps = Steps.of(data, data.z[:, :0], horizon)
    columns = np.hstack([data.observation, data.z]) if use_z else data.observation
    columns = np.hstack([columns, recall.logged(data)]) if recall else columns
    columns = np.hstack([columns, _earlier_actions(data)]) if uses_history else columns
    state = with_clock(columns, data.t, horizon or data.horizon)
    spare = data.n_actions if recall and data.n_actions > PAIRED_ACTIONS else 0
    return replace(steps, rows=replace(steps.rows, state=state), w=data.w[:, :0], spare_columns=spare)


def _earlier_actions(data: Dataset) -> Array:
    taken = one_hot(data.action, data.n_actions)
    before = np.cumsum(taken, axis=0) - taken
    return before - before[data.starts][data.episode]


def _past_matters(data: Dataset) -> bool:
    """By linear tests, given this step's own columns and action: whether the earlier actions predict the reward, or a
    column's mean so far predicts its next value.
    """
    rows = subsample(data, np.random.default_rng(0))
    rows = rows[data.t[rows] > 0]
    if len(rows) < 10 * data.n_actions:
        return False
    now = np.column_stack([data.observation, data.z, data.t])[rows]
    actions = (one_hot(each[rows], data.n_actions) for each in (data.action, data.recommendation))
    controls = np.hstack([controls_for(now, data.reward[rows, None]), data.t[rows, None], *actions])
    left = residuals_after(controls, np.column_stack([data.reward, _earlier_actions(data)])[rows])[0]
    if _is_shown(column_space(left[:, 1:], 100 * np.sqrt(len(rows))) * left[:, :1]):
        return True
    means = Recall.fit(data).logged(data)
    goes_on = np.roll(data.t, -1)[rows] > 0
    if not goes_on.any():
        return False
    following = np.roll(data.observation, -1, axis=0)[:, : means.shape[1]]
    both = np.hstack([means, following])[rows[goes_on]]
    both = (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-300)
    left = residuals_after(controls[goes_on], both)[0]
    left *= left.std(axis=0) > 1e-3
    return _is_shown(np.multiply(*np.hsplit(left, 2)))


def _is_shown(moments: Array) -> bool:
    """Whether the columns' means are not all 0."""
    explained = column_space(moments).sum(axis=0)
    return bool(len(explained) and stats.chi2.sf(explained @ explained, len(explained)) < HISTORY_LEVEL)
