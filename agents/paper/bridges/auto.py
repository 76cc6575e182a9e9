"""The default bridges."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.saving import saveable
from agents.paper.bridges.minmax import Attempt, MinMaxBridge
from agents.regression.cells import is_discrete
from agents.regression.ridge import PENALTIES, TREND_PENALTY
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.bases import Basis, Gaussians, OnColumns, Part, Products
from agents.regression.sieves.selection import Scored, near_best
from agents.regression.sieves.sized_bases import affordable_features, linear_bases, rich_basis, try_flexible
from confounded_envs.support import Array

LOCAL = "kernel with no trend"
MAX_GROWTH = 2.0  # Of a fit's mean square, from the logged rows to rows that mix their columns.
CLEARLY_WORSE = 3.0  # Standard errors.


@saveable
@dataclass(eq=False, repr=False)
class AutoBridge(MinMaxBridge):
    """Chooses among linear, polynomial, spline, cell and kernel bridges, and their penalties, on held-out rows.

    It keeps the linear bridge unless another is clearly better. Columns that are in both X and the instruments are
    the state, and some candidates are flexible in the state alone: they need few further instruments, whereas many
    weak ones pull a bridge towards plain regression. ``selection_`` lists what was tried; see :class:`MinMaxBridge`.
    Neural bridges are not tried, so the result does not depend on whether torch is installed.
    """

    _evidence = 1.5

    folds: int = 5
    seed: int | None = 0

    def _instrument_ridge(self, n: int) -> float:
        """A fifth of the paper's. It mutes the faint instruments, which add more bias than information."""
        return float(5 / n**0.8)

    def _judge(self, instruments: Array) -> Basis:
        return rich_basis(instruments)

    def _try_bases(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Scored]:
        linear = [
            attempt(basis, Basis(basis.name, judge.scaling.bent(basis.scaling.knee)), [TREND_PENALTY])
            for basis in linear_bases(X)
        ]
        partial = _try_partial(X, instruments, judge.scaling, attempt, degrees=(2, 3))
        flexible = try_flexible(X, lambda basis: attempt(basis, judge, PENALTIES))
        if flexible and X.shape[1] > 1 and not is_discrete(X):
            scaling = Scaling.fit(X)
            local = Basis(LOCAL, scaling, (Gaussians.on_rows(scaling(X), affordable_features(len(X))),), linear=False)
            flexible.append(attempt(local, judge, PENALTIES))
        return linear + partial + flexible

    def _best(self, tried: list[Scored], X: Array) -> Scored:
        """A bridge is averaged over W at other values of the rest, so it is read far from the rows that score it.

        If a curved winner grows much larger there, that growth is a guess. The kernel that fades away from the data
        then replaces it, unless the held-out rows clearly speak against that kernel.
        """
        winner = super()._best(tried, X)
        local = tried[-1]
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

    _evidence = 2.0
    _self_share = 0.0

    def _try_bases(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Scored]:
        partial = _try_partial(X, instruments, judge.scaling, attempt, degrees=(3, 4))
        general = try_flexible(X, lambda basis: attempt(basis, judge, PENALTIES))
        cubic = [each for each in partial if not each.basis.name.startswith("degree 1")]
        tried = [*(cubic or partial), *general] or super()._try_bases(X, instruments, judge, attempt)
        return [replace(each, penalty=min(each.penalty / 10, 0.1)) for each in tried]


def _try_partial(
    X: Array, instruments: Array, tests: Scaling, attempt: Attempt, degrees: tuple[int, ...]
) -> list[Scored]:
    """Bridges that are flexible in the state, and of degree 1 or ``degrees`` in the rest, with instruments to match."""
    scaling = Scaling.fit(X, KNEE)
    places = {column.tobytes(): j for j, column in enumerate(instruments.T)}
    shared = [(i, places[key]) for i, column in enumerate(X.T) if (key := column.tobytes()) in places]
    in_x, in_tests = np.array(shared, dtype=np.int64).reshape(-1, 2).T

    def lifted(curves: Basis, degree: int = 1) -> Scored:
        name = f"degree {degree} in the proxy, state by {curves.name}"

        def basis(side: Scaling, state: Array) -> Basis:
            return Basis(name, side, (*(OnColumns(state, x) for x in curves.parts), *_proxy_terms(side, state, degree)))

        bases.append(curves)
        return attempt(basis(scaling, in_x), basis(tests, in_tests), PENALTIES)

    bases: list[Basis] = []
    tried = try_flexible(X, lifted, in_x)
    if tried:
        best = bases[int(np.argmin([each.score for each in tried]))]
        widest = max(X.shape[1], instruments.shape[1])
        most = 4 * affordable_features(len(X))
        tried += [lifted(best, degree) for degree in degrees if Products.count(widest, degree) <= most]
    return tried


def _proxy_terms(scaling: Scaling, state: Array, degree: int) -> list[Part]:
    """The products up to this degree that involve a column outside the state."""
    if degree == 1:
        return []
    powers = Products.fit(scaling, degree).powers
    return [Products(powers[powers[:, state].sum(axis=1) < powers.sum(axis=1)])]
