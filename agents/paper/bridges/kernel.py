"""The paper's kernel bridge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.core.saving import saveable
from agents.paper.bridges.minmax import Attempt, MinMaxBridge, penalty_grid
from agents.regression.scaling import Scaling
from agents.regression.sieves.bases import MAX_FEATURES, Basis, Gaussians
from agents.regression.sieves.selection import Scored
from confounded_envs.support import Array, check_int, check_range

EXACT_ROWS = 300


@saveable
@dataclass(eq=False, repr=False)
class KernelBridge(MinMaxBridge):
    """Gaussian kernels for the bridge and for the test functions. See :class:`MinMaxBridge`.

    As in the paper, the instruments' ridge is ``d^2`` with ``d = 5 / n^0.4``, and the least held-out score wins
    outright: with no linear trend, a larger penalty would flatten the whole fit. Far from the data the fit returns to
    a constant, so prefer :class:`AutoBridge` where a policy will leave the logged range.

    Args:
        n_components: Nystroem landmarks. By default the kernels are exact up to 300 rows, with 300 landmarks above.
        bandwidth: a multiple of the median distance between rows, or several to choose from.
        penalty: one value, or several to choose from. By default a wide grid.
    """

    _slack = 0.0
    _self_share = 1.0

    n_components: int | None = None
    bandwidth: float | Sequence[float] = 1.0
    penalty: float | Sequence[float] | None = None
    folds: int = 5
    seed: int | None = 0

    def _instrument_ridge(self, n: int) -> float:
        return float(25 / n**0.8)

    def _bases(self, X: Array, bandwidths: Sequence[float]) -> list[Basis]:
        count = EXACT_ROWS if self.n_components is None else self.n_components
        check_int("n_components", count, 1, MAX_FEATURES)
        scaling = Scaling.fit(X)
        scaled = scaling(X)
        return [
            Basis(f"kernel, bandwidth {width:.3g}", scaling, (Gaussians.on_rows(scaled, count, width),), linear=False)
            for width in bandwidths
        ]

    def _judge(self, instruments: Array) -> Basis:
        return self._bases(instruments, [1.0])[0]

    def _try_bases(self, X: Array, instruments: Array, judge: Basis, attempt: Attempt) -> list[Scored]:
        bandwidths = sorted((float(width) for width in np.atleast_1d(self.bandwidth)), reverse=True)
        for width in bandwidths or [0.0]:
            check_range("bandwidth", width, 1e-6, 1e6)
        return [attempt(basis, judge, penalty_grid(self.penalty)) for basis in self._bases(X, bandwidths)]
