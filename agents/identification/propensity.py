"""What the ways without proxies start from: the state and Z as one set of columns, and the advice's chances there.

See "The ways" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.regression.sample import sample_of
from agents.regression.sparse.chances import Chances
from agents.regression.sparse.column_basis import ColumnBasis, Factors
from confounded_envs import Dataset
from confounded_envs.support import Array

MIN_CHANCE = 0.01  # Of an inverse weight, so that no row stands for more than 100.


@saveable
@dataclass(frozen=True)
class Propensity:
    basis: ColumnBasis
    advice: Chances

    @classmethod
    def fit(cls, data: Dataset, index: Array) -> Propensity:
        columns = Rows.of(data, index).columns
        advised = data.advised[index]
        basis = ColumnBasis.fit(columns, coded=data.categorical)
        advised = advised if advised.any() else ~advised
        factors = basis.with_constant(columns[advised])
        known = index[advised]
        return cls(basis, Chances.fit(factors, data.recommendation[known], data.n_actions, sample_of(data, known)))

    def factors(self, rows: Rows) -> Factors:
        return self.basis.with_constant(rows.columns)

    def predict(self, rows: Rows) -> tuple[Factors, Array]:
        """The factors, and (rows, actions) chances of each advice."""
        factors = self.factors(rows)
        return factors, self.advice(factors)
