"""The default bridges."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.saving import saveable
from agents.paper.bridges.minmax import Attempt, MinMaxBridge
from agents.regression.cells import is_discrete
from agents.regression.ridge import PENALTIES, TREND_PENALTY
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.bases import Basis, Gaussians, OnColumns, Part, Products
from agents.regression.sieves.projections import ROWS_PER_FULL_CELL
from agents.regression.sieves.selection import Selection, Trial, near_best
from agents.regression.sieves.trial_bases import budget, flexible_trials, linear_bases, rich_basis
from confounded_envs.support import Array, cell_index

LOCAL = "kernel with no trend"
MAX_GROWTH = 2.0  # Of a fit's mean square, from the logged rows to rows that mix their columns.
CLEARLY_WORSE = 3.0  # Standard errors.


@saveable
class AutoBridge(MinMaxBridge):
    """Chooses among linear, polynomial, spline, cell and kernel bridges, and their penalties, on held-out rows.

    It keeps the linear bridge unless another is clearly better. Columns that are in both X and the instruments are
    the state, and some candidates are flexible in the state alone: they need few further instruments, whereas many
    weak ones pull a bridge towards plain regression. ``selection_`` lists what was tried; see :class:`MinMaxBridge`.
    Neural bridges are not tried, so the result does not depend on whether torch is installed.
    """

    def __init__(self, folds: int = 5, seed: int | None = 0) -> None:
        self.folds = folds
        self.seed = seed

    def _selection(self) -> Selection:
        return Selection(evidence=1.5)

    def _instrument_ridge(self, n: int) -> float:
        """A fifth of the paper's. It mutes the faint instruments, which add more bias than information."""
        return float(5 / n**0.8)

    def _judge(self, instruments: Array) -> Basis:
        return rich_basis(instruments)

    def _trials(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Trial]:
        linear = [
            attempt(basis, Basis(basis.name, judge.scaling.bent(basis.scaling.knee)), [TREND_PENALTY])
            for basis in linear_bases(X)
        ]
        partial = _partial_trials(X, instruments, judge.scaling, attempt, degrees=(2, 3))
        flexible = flexible_trials(X, lambda basis: attempt(basis, judge, PENALTIES))
        if flexible and X.shape[1] > 1 and not is_discrete(X):
            scaling = Scaling.fit(X)
            local = Basis(LOCAL, scaling, (Gaussians.on_rows(scaling(X), budget(len(X))),), linear=False)
            flexible.append(attempt(local, judge, PENALTIES))
        return linear + partial + flexible

    def _reconsider(self, winner: Trial, trials: list[Trial], X: Array) -> Trial:
        """A bridge is averaged over W at other values of the rest, so it is read far from the rows that score it.

        If a curved winner grows much larger there, that growth is a guess. The kernel that fades away from the data
        then replaces it, unless the held-out rows clearly speak against that kernel.

        A few well-filled cells need no smoothing at all, and its bias could turn a decision.
        """
        cells = next((trial for trial in trials if trial.basis.name == "cells"), None)
        if cells and len(X) >= ROWS_PER_FULL_CELL * (cell_index(X).max() + 1):
            return replace(cells, penalty=PENALTIES[0])
        local = trials[-1]
        if local.basis.name != LOCAL or not winner.basis.parts:
            return winner
        rows = X[:2000]
        mixed = np.column_stack([np.roll(column, shift) for shift, column in enumerate(rows.T)])
        logged, elsewhere = ((winner.basis.evaluate(each, winner.coefficients) ** 2).mean() for each in (rows, mixed))
        tied = near_best(np.column_stack([winner.losses, local.losses]), CLEARLY_WORSE)[1]
        return local if tied and elsewhere > MAX_GROWTH * logged else winner


class UndersmoothedBridge(AutoBridge):
    """The default for plug-in values: at least cubic where the rows allow it, and with a tenth of the best penalty.

    A policy gains from trading variance for bias. An interval does not, because it accounts for the variance alone.
    """

    def _selection(self) -> Selection:
        return Selection(evidence=2.0, self_share=0.0)

    def _trials(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Trial]:
        partial = _partial_trials(X, instruments, judge.scaling, attempt, degrees=(3, 4))
        general = flexible_trials(X, lambda basis: attempt(basis, judge, PENALTIES))
        cubic = [trial for trial in partial if not trial.basis.name.startswith("degree 1")]
        trials = [*(cubic or partial), *general] or super()._trials(X, instruments, judge, attempt)
        return [_undersmoothed(trial) for trial in trials]


def _undersmoothed(trial: Trial) -> Trial:
    return replace(trial, penalty=min(trial.penalty / 10, 0.1))


def _partial_trials(
    X: Array, instruments: Array, tests: Scaling, attempt: Attempt, degrees: tuple[int, ...]
) -> list[Trial]:
    """Bridges that are flexible in the state, and of degree 1 or ``degrees`` in the rest, with instruments to match."""
    scaling = Scaling.fit(X, KNEE)
    places = {column.tobytes(): j for j, column in enumerate(instruments.T)}
    shared = [(i, places[key]) for i, column in enumerate(X.T) if (key := column.tobytes()) in places]
    in_x, in_tests = np.array(shared, dtype=np.int64).reshape(-1, 2).T

    def lifted(curves: Basis, degree: int = 1) -> Trial:
        name = f"degree {degree} in the proxy, state by {curves.name}"

        def basis(side: Scaling, state: Array) -> Basis:
            return Basis(name, side, (*(OnColumns(state, x) for x in curves.parts), *_proxy_terms(side, state, degree)))

        tried.append(curves)
        return attempt(basis(scaling, in_x), basis(tests, in_tests), PENALTIES)

    tried: list[Basis] = []
    trials = flexible_trials(X[:, in_x], lifted, X, in_x)
    if trials:
        best = tried[int(np.argmin([trial.score for trial in trials]))]
        widest = max(X.shape[1], instruments.shape[1])
        trials += [lifted(best, degree) for degree in degrees if Products.count(widest, degree) <= 4 * budget(len(X))]
    return trials


def _proxy_terms(scaling: Scaling, state: Array, degree: int) -> list[Part]:
    """The products up to this degree that involve a column outside the state."""
    if degree == 1:
        return []
    powers = Products.fit(scaling, degree).powers
    return [Products(powers[powers[:, state].sum(axis=1) < powers.sum(axis=1)])]
