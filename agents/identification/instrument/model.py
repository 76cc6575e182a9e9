"""An instrument V, for two actions.

If V shifts the chance of the advice by an amount that U does not change, then with ``p = P(A = 1 | V, s)``

    E[R(a) | A = c, V, s] = mu_a(s) + kappa_a(s) (c - p) / (p (1 - p)),

and the same holds without V. One regression on the log therefore gives every ``m(a, c, s)``. It may use ``1 / P(a |
s)`` freely, so that only V, and no choice of functional form, tells kappa from mu.

With o_a(s) the chance that a policy takes a against the advice, its score is ``R + sum_a o_a (mu_a - R)``. In it mu_a
is corrected by ``Cov(1{A = a} (R - mu_a), V) / Cov(1{A = a}, V)``. The denominator is kept apart, so that an interval
can allow for its being near zero.

A one-sided instrument, without which nobody takes some action, cannot tell that action's kappa from its mu. Both
actions then share one kappa, so that an override gains or loses the effect among those whom the instrument moves.

See "An instrument" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.chunks import in_parts
from agents.core.folds import clusters
from agents.core.inputs import Rows
from agents.core.rare_actions import supported
from agents.core.saving import saveable
from agents.identification.propensity import Propensity
from agents.identification.scores import Choices, Scorer, SparseModel, any_advice
from agents.regression.cells import cell_sums
from agents.regression.residuals import Residualiser, as_columns
from agents.regression.ridge import column_space, residuals_after
from agents.regression.sample import Sample, sample_of, subsample
from agents.regression.sparse.chances import mean_of
from agents.regression.sparse.column_basis import Factors, Kind
from agents.regression.sparse.search import SparseFit, products
from agents.regression.sparse.views import Pool, View, starting_pool
from agents.regression.sparse_q import Gains, SparseQ
from agents.regression.strength import WEAK_F, controls_for
from confounded_envs import Dataset
from confounded_envs.data.schema import Column
from confounded_envs.support import Array, one_hot

FEW_INSTRUMENTS = 4  # Fitting more in the first stage would repeat the confounding.
LEAST_UPTAKE = 0.03  # The model divides by p (1 - p).
SHAPE_RANGE = (0.3, 3.0)  # How far the instrument's strength may vary with the state, as a multiple of its mean.


def with_leniency(data: Dataset) -> Dataset:
    """Many instruments, such as judges, as one: the shift that they predict for each row from all the other groups.

    A fit that included the row would repeat part of its own action, and with it its confounding.
    """
    if data.instrument.shape[1] <= FEW_INSTRUMENTS:
        return data
    columns = np.column_stack([data.action, data.instrument])
    left = residuals_after(controls_for(Rows.of(data).columns, columns[:, :1]), columns)[0]
    basis = column_space(left[:, 1:])
    cluster = clusters(data)
    own = cell_sums(cluster, basis * left[:, :1], cluster.max() + 1)
    shift = np.einsum("nk,nk->n", basis, own.sum(axis=0) - own[cluster])
    schema = replace(data.schema, instrument=(Column("leniency"),))
    return data.replace(instrument=shift, schema=schema, blank=_narrowed(data))


def _narrowed(data: Dataset) -> Array | None:
    if data.blank is None:
        return None
    start = data.observation.shape[1] + data.z.shape[1] + data.w.shape[1]
    before, _, after = np.hsplit(data.blank, [start, start + data.instrument.shape[1]])
    return np.hstack([before, np.zeros((len(before), 1), dtype=bool), after])


@saveable
@dataclass(frozen=True)
class InstrumentIndex:
    """One index of the instruments, less its mean given the state; its variance; and its covariance with A."""

    residualiser: Residualiser
    direction: Array
    variance: SparseFit
    covariance: SparseFit

    @classmethod
    def fit(cls, instrument: Array, state: Factors, residuals: Array, sample: Sample) -> InstrumentIndex:
        residualiser = Residualiser.fit(instrument, state, sample)
        left = residualiser(instrument, state)
        root = np.sqrt(sample.weight)
        direction = np.linalg.lstsq((left * root).T, residuals * root, rcond=1e-8)[0]
        direction /= max(float((direction @ left).std()), 1e-300)
        index = direction @ left
        return cls(residualiser, direction, mean_of(index**2, state, sample), mean_of(index * residuals, state, sample))

    def index(self, instrument: Array, state: Factors) -> Array:
        return self.direction @ self.residualiser(instrument, state)

    def shift(self, instrument: Array, state: Factors) -> Array:
        """What the instrument adds to the chance of action 1."""
        return self.index(instrument, state) * self.covariance(state) / np.maximum(self.variance(state), 0.1)

    def is_one_sided(self, instrument: Array, action: Array) -> bool:
        """By the index before the state is allowed for."""
        own = self.residualiser
        lines = [line(column) for line, column in zip(own.lines, as_columns(instrument, own.cells), strict=True)]
        pull = self.direction @ (np.array(lines) * own.scale[:, None])
        low, high = np.quantile(pull, [0.15, 0.85])
        return bool(min(action[pull <= low].mean(), 1 - action[pull >= high].mean()) < LEAST_UPTAKE)


@saveable
@dataclass(frozen=True)
class InstrumentModel(SparseModel):
    """Every gain has the ``wald_variance`` of one Wald ratio, as the prior may have switched off a term of kappa.

    It counts only the instrument's strength beyond that of a weak one, so a weak one overrides nothing.
    """

    propensity: Propensity
    instrument_index: InstrumentIndex
    q: SparseQ
    allowed: Array
    wald_variance: float
    one_sided: bool = False

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> InstrumentModel:
        searched = subsample(data, rng)
        propensity = Propensity.fit(data, searched)
        state, chances = propensity.predict(Rows.of(data, searched))
        residuals = data.action[searched] - chances[:, 1]
        instrument = data.instrument[searched]
        sample = sample_of(data, searched)
        instrument_index = InstrumentIndex.fit(instrument, state, residuals, sample)

        one_sided = instrument_index.is_one_sided(instrument, data.action[searched])

        def view_of(index: Array) -> View:
            state, chances = propensity.predict(Rows.of(data, index))
            shift = instrument_index.shift(data.instrument[index], state)
            return _view(state, chances, data.action[index], one_sided, shift)

        q = SparseQ.fit(data, data.reward, view_of, _pool, searched)
        link = np.average(instrument_index.index(instrument, state) * residuals, weights=sample.weight)
        evidence = max(len(data) * link**2 - WEAK_F * len(instrument_index.direction) * residuals.var(), 1e-6)
        return cls(propensity, instrument_index, q, supported(data.action, 2), float(q.scale**2 / evidence), one_sided)

    @property
    def possible(self) -> Array:
        return any_advice(self.allowed)

    def view(self, rows: Rows) -> View:
        return _view(*self.propensity.predict(rows), rows.advice, self.one_sided)

    def effects_and_shifts(self, data: Dataset, index: Array) -> tuple[Array, Array]:
        """Action 1's effect on everyone with their state, and what the instrument adds to its chance."""
        state, chances = self.propensity.predict(Rows.of(data, index))
        views = (_view(state, chances, np.full(len(index), c), self.one_sided) for c in (0, 1))
        effects = np.column_stack([self.q.values(view) @ [-1, 1] for view in views])
        return (chances * effects).sum(axis=1), self.instrument_index.shift(data.instrument[index], state)

    def gains(self, rows: Rows, base: Array) -> Gains:
        found = super().gains(rows, base)
        return Gains(found.mean, found.variance + self.wald_variance * (1 - one_hot(base, 2)))

    def mean_gains(self, rows: Rows, weight: Array) -> Gains:
        found = super().mean_gains(rows, weight)
        return Gains(found.mean, np.maximum(found.variance, self.wald_variance / 4))

    def scorer(self, data: Dataset, held_out: Array) -> Scorer:
        return _InstrumentScorer(self, data, held_out)

    def describe(self) -> str:
        return f"one sparse regression with a control function, with {self.q.clear.sum()} clear terms"


def _view(state: Factors, chances: Array, advice: Array, one_sided: bool, shift: Array | float = 0.0) -> View:
    if one_sided:  # As a preference, the signal is never multiplied by the action.
        return View(state, np.tile(2 * (advice - chances[:, 1] - shift), (1, 2, 1)))
    p = np.clip(chances[:, 1] + shift, LEAST_UPTAKE, 1 - LEAST_UPTAKE)
    signal = Factors.alternatives(((advice - p) / (2 * p * (1 - p)))[None], Kind.SIGNAL)
    inverse = 0.5 / chances.T.clip(LEAST_UPTAKE, 1 - LEAST_UPTAKE) - 1
    return View(state.join(signal), np.eye(2)[:, :, None] * inverse)


def _pool(view: View) -> Pool:
    """Each action's kappa is free too: shrinking it would take the log for unconfounded."""
    pool = starting_pool(view, strong=1, free_preferences=True)
    return pool._replace(free=np.vstack([pool.free, products([len(view.shared)], view.signals)]))


class _InstrumentScorer(Scorer):
    def __init__(self, model: InstrumentModel, data: Dataset, held_out: Array) -> None:
        def predicted(rows: Array) -> list[Array]:
            state, chances = model.propensity.predict(Rows.of(data, rows))
            views = (_view(state, chances, np.full(len(rows), c), model.one_sided) for c in (0, 1))
            means = np.stack([model.q.values(view) for view in views], axis=1)
            index = model.instrument_index.index(data.instrument[rows], state)
            return [chances, means, index, model.instrument_index.covariance(state)]

        chances, means, index, covariance = in_parts(predicted, np.arange(len(data)))
        lever = index / np.clip(covariance / (covariance.mean() or 1.0), *SHAPE_RANGE)
        moved = lever * (data.action - chances[:, 1])
        strength = float(np.average(moved, weights=data.weight)) or 1e-300

        everyone = np.einsum("nc,nca->na", chances, means)
        if model.one_sided:
            effect = everyone[:, 1] - everyone[:, 0]
            left = data.reward - np.einsum("nc,ncc->n", chances, means) - effect * (data.action - chances[:, 1])
            correction = chances[:, ::-1] * (lever * left / strength)[:, None]
            effects = (one_hot(1 - data.action, 2) * effect[:, None] + correction) * [-1, 1]
        else:
            selection = chances * (np.einsum("ncc->nc", means) - everyone)
            residuals = one_hot(data.action, 2) * (data.reward[:, None] - everyone) - selection
            corrected = everyone + np.array([-1, 1]) * lever[:, None] * residuals / strength
            effects = corrected - data.reward[:, None]

        self.rows = np.flatnonzero(held_out)
        self.reward = data.reward[self.rows]
        self.effects = effects[self.rows]
        self.values = means[self.rows, data.action[self.rows]]
        self.denominators = moved[self.rows] / strength

    def scores(self, choices: Choices) -> Array:
        return self.reward + (choices.switches(self.rows) * self.effects).sum(axis=1)
