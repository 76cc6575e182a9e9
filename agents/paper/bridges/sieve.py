"""Bridges on linear, polynomial and spline sieves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from agents.core.saving import saveable
from agents.paper.bridges.minmax import Attempt, MinMaxBridge, penalty_grid
from agents.regression.ridge import TREND_PENALTY
from agents.regression.scaling import KNEE, Scaling
from agents.regression.sieves.bases import Basis, Products, Splines
from agents.regression.sieves.selection import Scored
from confounded_envs.support import Array, check_choice, check_int


@saveable
@dataclass(eq=False, repr=False)
class SieveBridge(MinMaxBridge):
    """A bridge in a fixed basis, with instruments in a basis of the same kind. See :class:`MinMaxBridge`.

    Args:
        basis: ``"linear"`` (two-stage least squares), ``"polynomial"``, or ``"spline"``: a cubic spline in each column
            plus the products of pairs.
        degree: of the polynomial.
        knots: inner knots of each spline.
        penalty: one value, or several to choose from. By default a small one for ``"linear"``, else a wide grid.
        saturate: bend values beyond three robust standard deviations towards a bound, against heavy tails.

    >>> import numpy as np
    >>> u, e1, e2 = np.random.default_rng(0).standard_normal((3, 20_000))
    >>> bridge = SieveBridge("linear").fit(X=u + e1, y=2 * u, instruments=u + e2)
    >>> bridge.predict([0.0, 1.0]).round(1) + 0  # Regression would give a slope of 1.
    array([0., 2.])
    """

    basis: str = "linear"
    degree: int = 2
    knots: int = 6
    penalty: float | Sequence[float] | None = None
    saturate: bool = True
    folds: int = 5
    seed: int | None = 0

    def _judge(self, instruments: Array) -> Basis:
        check_choice("basis", self.basis, ("linear", "polynomial", "spline"))
        check_int("degree", self.degree, 1, 12)
        check_int("knots", self.knots, 1, 100)
        scaling = Scaling.fit(instruments, KNEE) if self.saturate else Scaling.fit(instruments)
        if self.basis == "linear":
            return Basis("linear", scaling)
        if self.basis == "polynomial":
            return Basis("polynomial", scaling, (Products.fit(scaling, self.degree),))
        splines = Splines.fit(scaling(instruments), scaling, self.knots)
        return Basis("spline", scaling, (splines, Products.fit(scaling, 2)))

    def _try_bases(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Scored]:
        penalty = TREND_PENALTY if self.penalty is None and self.basis == "linear" else self.penalty
        return [attempt(self._judge(X), judge, penalty_grid(penalty))]
