"""Randomised rows, alone or beside a confounded log.

One regression gives ``m(a, c, s) = E[R(a) | A = c, S = s]``. The advice c enters through signals whose mean given s is
zero, so a randomised row whose advice was not recorded joins in with signals of zero. Rows that followed the advice
join in with a = c. With two actions that identifies m even if no randomised row has its advice.

With the advice recorded, a policy nu's score is

    sum_a nu(a) m(a, A, S) + nu(a') (R - m(a', A, S)) / P(a' | A, S),    a' being the action taken.

Without it, let b(s) be the mean reward of following, mu_a(s) that of the action a, and o_a(s) the chance that nu takes
a against the advice. The value is the mean of ``b + sum_a o_a (mu_a - b)``. The log's residuals correct b, and the
trial's correct mu_a, each by inverse chances.

See "Randomised rows" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from agents.core.chunks import in_parts
from agents.core.inputs import Rows, action_codes
from agents.core.rare_actions import MIN_ROWS
from agents.core.saving import saveable
from agents.identification.propensity import Propensity
from agents.identification.scores import Choices, Scorer, SparseModel, any_advice, unseen_noise
from agents.identification.trial.sites import Comparison, is_drawn_within_groups, reward_within_groups
from agents.regression.row_weights import draw_weights
from agents.regression.sample import SEARCH_ROWS, sample_of, subsample
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import Factors, Kind
from agents.regression.sparse.views import View, starting_pool
from agents.regression.sparse_q import SparseQ
from confounded_envs import Dataset
from confounded_envs.data.schema import MISSING_CATEGORY
from confounded_envs.support import Array, one_hot

LEAST_ESTIMATED_CHANCE = 0.005  # It floors only an estimated chance, and never a stated one.
MOSTLY_RECORDED = 0.9  # Of the randomised rows. Above it, those with their advice suffice.


def unconfounded_rows(data: Dataset) -> Array:
    """Once some advice is overridden at will, that the rest was followed says something of U too."""
    overridden = ~data.randomized & (data.action != data.recommendation)
    return data.randomized if overridden.any() else np.ones(len(data.action), dtype=bool)


def needs_log(data: Dataset) -> bool:
    """Whether too few draws have their advice, so that only the log shows what following earns."""
    if data.n_actions != 2 or data.randomized.all() or not unconfounded_rows(data).all():
        return False
    return bool(data.advised[data.randomized].mean() < MOSTLY_RECORDED)


def _has_gap(data: Dataset, rows: Array) -> Array:
    """By the marks that a table's gaps leave in the state."""
    found = np.zeros(len(rows), dtype=bool)
    start = 0
    for column in data.schema.state:
        features = data.observation[rows, start : (start := start + len(column.features))]
        if column.flag_missing:
            found |= features[:, 1] > 0
        elif not column.levels and MISSING_CATEGORY in (labels := column.categories or ()):
            found |= features[:, : len(labels) - 1] @ np.arange(1, len(labels)) == labels.index(MISSING_CATEGORY)
    return found


@saveable
@dataclass(frozen=True)
class TrialModel(SparseModel):
    """``has_advice`` is false for a trial alone that recorded none. ``summary`` is for more than two actions."""

    propensity: Propensity
    q: SparseQ
    tried: Array
    has_advice: bool
    summary: Array | None

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> TrialModel:
        drawn = np.flatnonzero(data.randomized)
        usable = unconfounded_rows(data)
        searched = np.union1d(subsample(data, rng), rng.permutation(drawn)[: SEARCH_ROWS // 2])
        propensity = Propensity.fit(data, searched)

        searched = searched[usable[searched]]
        inverse = draw_weights(data)
        weight = sample_of(data, data.starts).weight * inverse
        balanced = data.replace(weight=weight) if np.ptp(inverse) > 1e-9 else data
        reward = reward_within_groups(data)

        def fit_q(summary: Array | None, strong: int) -> SparseQ:
            def view_of(index: Array) -> View:
                return _view(propensity, Rows.of(data, index), data.advised[index], summary)

            pool_of = partial(starting_pool, strong=strong, free_slopes=summary is not None)
            return SparseQ.fit(balanced, reward, view_of, pool_of, searched, np.flatnonzero(usable))

        q = fit_q(None, strong=1 if data.n_actions == 2 else data.n_actions)
        summary = None
        if data.n_actions > 2 and data.advised.any():
            summary = _summary_of_advice(q, propensity, Rows.of(data, searched[data.advised[searched]]))
            q = fit_q(summary, strong=1)
        tried = any_advice(np.bincount(data.action[drawn], minlength=data.n_actions) >= MIN_ROWS)
        if data.advised.any():
            tried |= np.eye(data.n_actions, dtype=bool)
        if data.advised[drawn].all():
            pairs = np.zeros_like(tried)
            pairs[data.recommendation[usable], data.action[usable]] = True
            tried &= pairs
        return cls(propensity, q, tried, bool(data.advised.any()), summary)

    @property
    def possible(self) -> Array:
        return self.tried

    def view(self, rows: Rows) -> View:
        return _view(self.propensity, rows, np.full(len(rows), self.has_advice), self.summary)

    def scorer(self, data: Dataset, held_out: Array) -> Scorer:
        if self.has_advice and needs_log(data):
            return _SeparateScorer(self, data, held_out)
        return _RecordedScorer(self, data, held_out)

    def describe(self) -> str:
        return f"one sparse regression for all actions, with {self.q.clear.sum()} clear terms"


def _view(propensity: Propensity, rows: Rows, advised: Array, summary: Array | None = None) -> View:
    """The signals are each advice's generalised residual, as in a probit, and its plain one."""
    factors, chances = propensity.predict(rows)
    count = chances.shape[1]
    residuals = (one_hot(rows.advice, count) - chances).T * advised
    mills = residuals * (np.exp(-0.5 * ndtri(chances) ** 2) / (2.5 * chances * (1 - chances))).T
    own = slice(1, None) if count == 2 else slice(None)
    signals = mills[own] if summary is None else np.vstack([summary @ mills, mills])
    kinds = np.repeat([Kind.SIGNAL, Kind.FINE_SIGNAL], [len(signals), len(residuals[own])])
    usual_advice = Factors.alternatives(4 * (chances.T[1:] - 1 / count), Kind.EXPERT)
    shared = factors.join(usual_advice, Factors.alternatives(np.vstack([signals, 2 * residuals[own]]), kinds))
    return View.plain(shared, count) if count == 2 else View(shared, np.array([2 * residuals, mills]))


def _summary_of_advice(q: SparseQ, propensity: Propensity, rows: Rows) -> Array:
    """The one combination of the signals that moves the actions' rewards most.

    Where a single hidden factor drives the advice, each action then needs one slope, and not one for each advice.
    """
    told, untold = (_view(propensity, rows, np.full(len(rows), advised)) for advised in (True, False))
    leading = np.linalg.svd(q.values(told) - q.values(untold), full_matrices=False)[0][:, 0]
    return np.linalg.lstsq(told.preferences[1].T, leading * np.sqrt(len(rows)), rcond=1e-3)[0]


def _chances_given(
    model: TrialModel, data: Dataset, with_advice: bool, rows: Array, learn: Array, labels: Array, classes: int
) -> Array:
    """(rows, classes), from a model of the labels that is fitted where ``learn`` is true."""
    index = np.flatnonzero(learn)
    if not len(index) or np.ptp(labels[index]) == 0:
        return np.tile(np.bincount(labels[index], minlength=classes) / max(len(index), 1), (len(rows), 1))

    def factors(index: Array) -> Factors:
        found = model.propensity.factors(Rows.of(data, index))
        codes = action_codes(data.recommendation[index], data.n_actions)
        return found.join(Factors.alternatives(codes, Kind.FINE_SIGNAL)) if with_advice else found

    index = np.random.default_rng(0).permutation(index)[:SEARCH_ROWS]
    fitted = Chances.fit(factors(index), labels[index], classes, sample_of(data, index))
    return in_parts(lambda part: [fitted(factors(part))], rows)[0]


class _TrialScorer(Scorer):
    """``means`` is m, as [row, advice, action], and ``chances`` are those of the advice."""

    def __init__(self, model: TrialModel, data: Dataset, held_out: Array, among: Array, with_advice: bool) -> None:
        def predicted(index: Array) -> list[Array]:
            rows = Rows.of(data, index)
            views = (model.view(replace(rows, advice=np.full(len(index), c))) for c in range(data.n_actions))
            return [np.stack([model.q.values(view) for view in views], axis=1), model.propensity.predict(rows)[1]]

        self.data = data
        self.rows = np.flatnonzero(held_out)
        self.each = np.arange(len(self.rows))
        self.taken = data.action[self.rows]
        self.means, self.chances = in_parts(predicted, self.rows)
        self.values = self.means[self.each, data.recommendation[self.rows]]

        # The chances never see a reward, so they may be learned on every row.
        self.is_within_groups = bool(data.advised.any()) and is_drawn_within_groups(data)
        rows, own = (np.arange(len(data)), self.rows) if self.is_within_groups else (self.rows, self.each)
        chances = partial(_chances_given, model, data, with_advice, rows)
        self.in_trial = chances(among, data.randomized.astype(np.int64), 2)[own, 1]
        estimated = known = np.zeros(len(rows)) if data.propensity is None else data.propensity[rows]
        if not known.all():
            by_action = chances(among & data.randomized, data.action, data.n_actions)
            estimated = by_action[np.arange(len(rows)), data.action[rows]]
        self.all_drawn = np.where(known > 0, known, np.maximum(estimated, LEAST_ESTIMATED_CHANCE))
        self.estimated = estimated[own]
        self.drawn = self.all_drawn[own]


class _RecordedScorer(_TrialScorer):
    def __init__(self, model: TrialModel, data: Dataset, held_out: Array) -> None:
        advised = data.advised if model.has_advice else ~data.advised
        super().__init__(model, data, held_out, advised, model.has_advice)
        rows = self.rows
        usable = unconfounded_rows(data)
        chance = in_arm = np.maximum(self.in_trial, LEAST_ESTIMATED_CHANCE) * self.drawn
        self.followed = self.taken == data.recommendation[rows]
        if usable.all() and not data.randomized.all():
            chance = np.where(self.followed, self.in_trial * self.estimated + 1 - self.in_trial, chance)
        self.advised = advised[rows]
        share = np.average(advised, weights=data.weight)
        residuals = data.reward[rows] - self.values[self.each, self.taken]
        inverse = (usable & advised)[rows] / np.maximum(chance, LEAST_ESTIMATED_CHANCE**2) / share
        self.corrections = inverse * residuals
        # What a gap hides may differ between the trial and the log, so there an override is compared within the trial.
        in_trial = (data.randomized & advised)[rows] / np.maximum(in_arm, LEAST_ESTIMATED_CHANCE**2) / share
        self.inverse = np.where(_has_gap(data, rows), in_trial, inverse)
        self.within = Comparison(data, rows, residuals, self.all_drawn) if self.is_within_groups else None
        self.residuals = self.within.residuals if self.within else residuals

    def _ratios(self, choices: Choices) -> Array:
        """Of the residuals, in the gain over the advice."""
        if self.within:
            return self.within.ratios(choices.logged)
        return (choices.logged[self.rows, self.taken] - self.followed) * self.inverse

    def scores(self, choices: Choices) -> Array:
        chosen = choices.logged[self.rows]
        direct = (chosen * self.values).sum(axis=1)
        if not self.advised.all():
            by_advice = np.stack([choices.given(c)[self.rows] for c in range(self.data.n_actions)], axis=1)
            direct = np.where(self.advised, direct, np.einsum("nc,nca,nca->n", self.chances, by_advice, self.means))
        return direct + self.followed * self.corrections + self._ratios(choices) * self.residuals

    def unseen_variances(self, choices: Choices) -> Array:
        """A small arm may miss a skewed outcome's tail, which the other arms show."""
        reward = self.data.reward[self.rows]
        return self._ratios(choices) ** 2 * unseen_noise(reward, reward - self.residuals)


class PilotScorer(Scorer):
    """For a pilot, which draws wherever its policy leaves the advice, with known chances.

    A policy that overrides any other row gets the ``usual`` scores.
    """

    def __init__(self, usual: Scorer, data: Dataset, held_out: Array) -> None:
        self.usual = usual
        self.data = data
        self.rows = np.flatnonzero(held_out)
        self.values = usual.values

    @staticmethod
    def suits(choices: Choices, data: Dataset) -> bool:
        if data.propensity is None or not (data.advised.all() and unconfounded_rows(data).all()):
            return False
        stays = choices.logged[np.arange(len(data)), data.recommendation] == 1
        return bool((data.propensity[data.randomized] > 0).all() and stays[~data.randomized].all())

    def scores(self, choices: Choices) -> Array:
        data = self.data
        rows = self.rows
        if data.propensity is None or not self.suits(choices, data):
            return self.usual.scores(choices)
        chosen = choices.logged[rows]
        taken = (np.arange(len(rows)), data.action[rows])
        drawn = data.randomized[rows]
        ratios = chosen[taken] / np.where(drawn, data.propensity[rows], 1)
        return (chosen * self.values).sum(axis=1) + ratios * (data.reward[rows] - self.values[taken])


class _SeparateScorer(_TrialScorer):
    def __init__(self, model: TrialModel, data: Dataset, held_out: Array) -> None:
        super().__init__(model, data, held_out, np.ones(len(data), dtype=bool), with_advice=False)
        drawn = data.randomized[self.rows]
        reward = data.reward[self.rows]
        in_trial = self.in_trial.clip(LEAST_ESTIMATED_CHANCE, 1 - LEAST_ESTIMATED_CHANCE)
        following = np.einsum("nc,ncc->n", self.chances, self.means)
        self.following = following + ~drawn * (reward - following) / (1 - in_trial)
        self.everyone = np.einsum("nc,nca->na", self.chances, self.means)
        fitted = self.everyone[self.each, self.taken]
        self.everyone[self.each, self.taken] += drawn * (reward - fitted) / (in_trial * self.drawn)
        self.unseen = drawn * unseen_noise(reward, np.where(drawn, fitted, following)) / (in_trial * self.drawn) ** 2

    def _switches(self, choices: Choices) -> Array:
        """An action that a case does not allow is never advised there, so nothing is switched from it."""
        switches = choices.switches(self.rows)
        return switches if self.data.allowed is None else switches * self.data.allowed[self.rows, ::-1]

    def scores(self, choices: Choices) -> Array:
        return self.following + (self._switches(choices) * (self.everyone - self.following[:, None])).sum(axis=1)

    def unseen_variances(self, choices: Choices) -> Array:
        return self._switches(choices)[self.each, self.taken] ** 2 * self.unseen
