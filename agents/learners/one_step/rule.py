"""From estimated gains to a decision.

The rule starts from a simple policy: the advice or, where the data show that it is better, one action for everyone.
Suppose that the true gains from leaving it have spread tau and, the simple policy being somewhat right, a mean of the
order of -tau; and that one is estimated with variance v. Its posterior is then positive where the estimate exceeds a
multiple of ``v / tau``. So the margin vanishes where the data are clear, and forbids a change where they are noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows, action_codes
from agents.core.saving import saveable
from agents.identification.scores import Gains, Model
from agents.regression.atoms import Atoms, Factors, Kind, constant
from agents.regression.bases import chunks
from agents.regression.cells import cell_sums
from agents.regression.sample import Sample, sample_of, subsample
from agents.regression.sparse import SparseFit, lines_of, products, regress
from confounded_envs import Dataset
from confounded_envs.support import Array

LEAN = 2.0  # That multiple.
CONSTANT_EVIDENCE = 1.5  # Standard errors by which one action for everyone must beat the advice to be the start.


@saveable
@dataclass(frozen=True)
class ProjectedGains:
    """A model's gains, regressed on the fewer inputs that a policy reads. ``variance`` is by [base, action]."""

    atoms: Atoms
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
        atoms = Atoms.fit(np.hstack([rows.state, rows.z]) if use_z else rows.state)
        factors = cls(atoms, [], variance, use_recommendation, use_z)._factors(rows)
        codes = np.flatnonzero(factors.kind == Kind.ACTION)
        free, standing = products(codes), products([0, *codes], lines_of(factors))
        targets = (gains.mean - gains.mean[:, :1]).T[1:]
        fits = [regress(factors, y, sample, free, standing, free[:8]) for y in targets]
        return cls(atoms, fits, variance, use_recommendation, use_z)

    def _factors(self, rows: Rows) -> Factors:
        columns = np.hstack([rows.state, rows.z]) if self.use_z else rows.state
        parts = [self.atoms(columns)]
        if self.use_recommendation:
            parts.append(Factors.alternatives(action_codes(rows.advice, len(self.variance)), Kind.ACTION))
        return constant(len(rows)).join(*parts)

    def gains(self, rows: Rows, base: Array) -> Gains:
        values = np.zeros((len(rows), len(self.variance)))
        for part in chunks(len(rows)):
            factors = self._factors(rows[part])
            values[part, 1:] = np.column_stack([fit(factors) for fit in self.fits])
        return Gains(values - values[np.arange(len(rows)), base, None], self.variance[base])


@saveable
@dataclass(frozen=True)
class GainRule:
    """``start`` is the action to lean towards, or ``None`` for the advice. ``spread`` is tau."""

    model: Model
    projected: ProjectedGains | None
    start: int | None
    spread: float

    @classmethod
    def fit(cls, model: Model, data: Dataset, use_recommendation: bool, use_z: bool) -> GainRule:
        index = subsample(data, np.random.default_rng(0))
        rows, overall = Rows.of(data, index), model.mean_gains(Rows.of(data, index))
        best = int(np.where(model.allowed, overall.mean, -np.inf).argmax())
        shown = overall.mean[best] > CONSTANT_EVIDENCE * np.sqrt(overall.variance[best])
        start = best if shown or not use_recommendation else None
        base = rows.advice if start is None else np.full(len(rows), start)
        gains = model.gains(rows, base)
        spread = np.sqrt((gains.mean[:, model.allowed] ** 2).sum(axis=1).mean() / max(model.allowed.sum() - 1, 1))
        projected = None
        if not (use_recommendation and use_z) or (rows.action != rows.advice).any():
            projected = ProjectedGains.fit(gains, base, rows, sample_of(data, index), use_recommendation, use_z)
        return cls(model, projected, start, max(float(spread), 1e-300))

    def __call__(self, rows: Rows) -> Array:
        base = rows.advice if self.start is None else np.full(len(rows), self.start)
        gains = (self.projected or self.model).gains(rows, base)
        worth = np.where(self.model.allowed, gains.mean - LEAN * gains.variance / self.spread, -np.inf)
        return np.where(worth.max(axis=1) > 1e-9 * self.spread, worth.argmax(axis=1), self._fallback(base, worth))

    def _fallback(self, base: Array, worth: Array) -> Array:
        """The start, unless too few rows show what it does."""
        return np.where(self.model.allowed[base], base, worth.argmax(axis=1))
