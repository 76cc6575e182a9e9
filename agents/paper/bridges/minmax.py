"""The min-max bridge in closed form, for any pair of bases."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from agents.core.chunks import chunks
from agents.regression.ridge import PENALTIES, ridge_path
from agents.regression.sieves.arguments import as_matrix, check_fit
from agents.regression.sieves.bases import Basis
from agents.regression.sieves.selection import Scored, SieveFit, leading_targets
from confounded_envs.support import Array, check_range

#: ``attempt(basis, instrument_basis, penalties)`` cross-validates one pair of bases.
Attempt = Callable[[Basis, Basis, Sequence[float]], Scored]


class MinMaxBridge(SieveFit):
    """With features H of X and F of the instruments, minimises over c

        r' (F'F / n + ridge I)^-1 r + penalty |c|^2 / n,    r = F'(y - H c) / n,

    which is the paper's min-max objective with the inner maximum solved. Candidates and penalties are scored by the
    held-out residual projected on the instruments, never by squared error, which would reward plain regression. That
    score cannot see wiggles that the instruments smooth away, so among fits within one standard error of the best it
    takes the largest penalty and the steadiest basis. The choice uses at most 20,000 rows; the final fit uses all.

    Attributes:
        selection_: a row for each candidate: its basis, best penalty, held-out loss, the standard error of its
            difference from the first candidate, and whether it was chosen.
        basis_, penalty_, coef_: the fit.
    """

    def _judge(self, instruments: Array) -> Basis:
        """The basis that held-out residuals are projected on."""
        raise NotImplementedError

    def _try_bases(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Scored]:
        """The simplest first."""
        raise NotImplementedError

    def _instrument_ridge(self, n: int) -> float:
        return 1 / n

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        instruments: ArrayLike,
        where: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Solve ``E[where * h(X) - y | instruments] = 0``. Folds keep ``groups`` whole. Both are (n,)."""
        X, y, instruments = check_fit(self, X, y, instruments)
        if where is None:
            self.offset_ = y.mean(axis=0)
            mask = np.ones((len(X), 1))
        else:
            self.offset_ = np.zeros(y.shape[1])
            mask = as_matrix("where", where, len(X))
        y = y - self.offset_
        rows, folds = self._selection_rows(len(X), groups)
        winner = self._select(X[rows], leading_targets(y[rows]), instruments[rows], mask[rows], folds)
        assert winner.instruments is not None
        self.basis_ = winner.basis
        self.instrument_basis_ = winner.instruments
        self.penalty_ = winner.penalty
        _, design, target = self._moments(X, y, instruments, mask)
        self.coef_ = self._solve(design, design.T @ target, len(X))
        return self

    def _sensitivity(self, X: Array, instruments: Array, queries: Array, weights: Array) -> tuple[Array, Array]:
        """Two derivatives in each training row's target.

        The first is of ``(weights * predict(queries)).sum()``. The second is of its own prediction: the leverage.
        """
        whitening, design, _ = self._moments(X, np.empty((len(X), 0)), instruments, np.ones((len(X), 1)))
        smoother = whitening @ design @ self._solve(design, np.eye(design.shape[1]), len(X)) / len(X)
        direction = np.sum([self.basis_(queries[rows]).T @ weights[rows] for rows in chunks(len(queries))], axis=0)
        effects = np.empty((len(X), weights.shape[1]))
        leverage = np.empty(len(X))
        for rows in chunks(len(X)):
            slopes = self.instrument_basis_(instruments[rows]) @ smoother  # Of coef_, in each row's target.
            effects[rows] = slopes @ direction
            leverage[rows] = (slopes * self.basis_(X[rows])).sum(axis=1)
        return effects, leverage

    def _solve(self, design: Array, moment: Array, n: int) -> Array:
        return ridge_path(design.T @ design, moment, self.basis_.trend, [self.penalty_], n)[0]

    def _whitening(self, gram: Array, n: int) -> Array:
        values, vectors = np.linalg.eigh(gram / n)
        keep = values > max(1e-3 / n, 1e-14 * values[-1])
        return vectors[:, keep] / np.sqrt(values[keep] + self._instrument_ridge(n))

    def _moments(self, X: Array, y: Array, instruments: Array, mask: Array) -> tuple[Array, Array, Array]:
        """The whitening P of the instruments' features, ``P'F'H / n`` and ``P'F'y / n``."""
        gram = design = target = np.zeros(())
        for rows in chunks(len(X)):
            tests = self.instrument_basis_(instruments[rows])
            gram = gram + tests.T @ tests
            design = design + tests.T @ (self.basis_(X[rows]) * mask[rows])
            target = target + tests.T @ y[rows]
        whitening = self._whitening(gram, len(X))
        return whitening, whitening.T @ design / len(X), whitening.T @ target / len(X)

    def _select(self, X: Array, y: Array, instruments: Array, mask: Array, folds: list[slice]) -> Scored:
        def whitened(basis: Basis) -> Array:
            features = basis(instruments)
            return features @ self._whitening(features.T @ features, len(features))

        judge = self._judge(instruments)
        judging = whitened(judge)

        def attempt(basis: Basis, instrument_basis: Basis, penalties: Sequence[float]) -> Scored:
            tests = judging if instrument_basis is judge else whitened(instrument_basis)
            scored = self._cross_validate(basis, basis(X) * mask, y, folds, penalties, tests, judging)
            return replace(scored, instruments=instrument_basis)

        return self._choose(self._try_bases(X, instruments, judge, attempt), X)


def penalty_grid(penalty: float | Sequence[float] | None) -> Sequence[float]:
    grid = PENALTIES if penalty is None else sorted(float(value) for value in np.atleast_1d(penalty))
    if not grid:
        raise ValueError("penalty must be a number, or a list of numbers to choose from")
    for value in grid:
        check_range("penalty", value, 0, 1e300)
    return grid
