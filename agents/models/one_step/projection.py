"""A model's gains for a policy that reads fewer inputs than the model does. See "Candidates" in docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.chunks import chunks
from agents.core.inputs import Rows, action_codes
from agents.core.saving import saveable
from agents.regression.cells import cell_sums
from agents.regression.sample import Sample
from agents.regression.sparse.column_basis import ColumnBasis, Factors, Kind, constant
from agents.regression.sparse.search import SparseFit, lines_of, products, regress
from agents.regression.sparse_q import Gains
from confounded_envs.support import Array


@saveable
@dataclass(frozen=True)
class ProjectedGains:
    """A model's gains, regressed on the fewer inputs that a policy reads. ``variance`` is by [base, action]."""

    basis: ColumnBasis
    fits: list[SparseFit]
    variance: Array
    use_recommendation: bool
    use_z: bool

    @classmethod
    def fit(
        cls, gains: Gains, base: Array, rows: Rows, sample: Sample, use_recommendation: bool, use_z: bool
    ) -> ProjectedGains:
        count = gains.mean.shape[1]
        variance = cell_sums(base, gains.variance, count) / np.maximum(np.bincount(base, minlength=count), 1)[:, None]
        basis = ColumnBasis.fit(np.hstack([rows.state, rows.z]) if use_z else rows.state, coded=rows.coded)
        factors = cls(basis, [], variance, use_recommendation, use_z)._factors(rows)
        codes = np.flatnonzero(factors.kind == Kind.ACTION)
        free = products(codes)
        penalised = products([0, *codes], lines_of(factors))
        targets = (gains.mean - gains.mean[:, :1]).T[1:]
        fits = [regress(factors, y, sample, free, penalised, free[:8]) for y in targets]
        return cls(basis, fits, variance, use_recommendation, use_z)

    def _factors(self, rows: Rows) -> Factors:
        columns = np.hstack([rows.state, rows.z]) if self.use_z else rows.state
        parts = [self.basis(columns)]
        if self.use_recommendation:
            parts.append(Factors.alternatives(action_codes(rows.advice, len(self.variance)), Kind.ACTION))
        return constant(len(rows)).join(*parts)

    def gains(self, rows: Rows, base: Array) -> Gains:
        values = np.zeros((len(rows), len(self.variance)))
        for part in chunks(len(rows)):
            factors = self._factors(rows[part])
            values[part, 1:] = np.column_stack([fit(factors) for fit in self.fits])
        return Gains(values - values[np.arange(len(rows)), base, None], self.variance[base])
