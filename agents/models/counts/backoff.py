"""Chances from soft counts, each context shrunk towards a coarser one.

    P(y | context) = (count(context, y) + alpha P(y | coarser context)) / (count(context) + alpha)

A row's own weight is left out of its counts, so that it cannot explain itself. Each alpha is then moved towards the
value that predicts the rows best: a context that adds nothing gets a large one, and drops out.

Where the outcome is hidden too, the other rows' weights were inferred under the very law that they are to judge, so a
fine context confirms itself. Such a context is *dormant* until a score test, under the coarser law, calls for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from confounded_envs.support import Array, cell_index

CONCENTRATIONS = (0.02, 1e5)  # The range of alpha, in rows: from no shrinkage to complete.
UNUSED = 1e9  # The alpha of a dormant context.
WAKING_SCORE = 2.5  # Standard errors, one-sided.


@dataclass(frozen=True)
class Context:
    """``columns`` holds whole numbers, for the rows and then the queries. ``by_u`` adds U to them.

    ``concentration`` is the alpha that it starts from, and keeps if it is ``fixed``.
    """

    columns: Sequence[Array]
    by_u: bool
    concentration: float = 4.0
    dormant: bool = False
    fixed: bool = False


class _Cells:
    def __init__(self, columns: Sequence[Array], length: int, rows: int) -> None:
        index = cell_index(np.column_stack([np.zeros(length), *columns]))
        self.rows = index[:rows]
        self.queries = index[rows:]
        shape = index.max(initial=0) + 1, rows
        self.adder = sparse.csr_array((np.ones(rows), (self.rows, np.arange(rows))), shape)

    def totals(self, weights: Array, for_queries: bool) -> Array:
        sums = self.adder @ weights.reshape(len(weights), int(np.prod(weights.shape[1:])))
        sums = sums.reshape(-1, *weights.shape[1:])
        return sums[self.queries] if for_queries else np.maximum(sums[self.rows] - weights, 0)


class Backoff:
    """One conditional law, of an observed ``outcome`` or, if that is ``None``, of a hidden one.

    Weights and chances are (rows, levels of U, levels of the hidden outcome), and the last axis has length 1 where the
    outcome is observed. Queries follow the ``rows`` in each column, and add nothing to the counts.
    """

    def __init__(self, contexts: Sequence[Context], outcome: Array | None, rows: int, outcomes: int) -> None:
        length = len(contexts[-1].columns[0])
        self.by_u = [context.by_u for context in contexts]
        self.dormant = {level: context.concentration for level, context in enumerate(contexts) if context.dormant}
        self.alphas = [UNUSED if context.dormant else context.concentration for context in contexts]
        self.fixed = [context.fixed for context in contexts]
        self.scores = [0.0] * len(contexts)
        self.contexts = [_Cells(context.columns, length, rows) for context in contexts]
        self.pairs = self.contexts
        if outcome is not None:
            self.pairs = [_Cells([*context.columns, outcome], length, rows) for context in contexts]
        self.uniform = 1 / outcomes
        self.steps = [0.0] * len(contexts)

    def _counts(self, level: int, weights: Array, for_queries: bool) -> tuple[Array, Array]:
        weights = weights if self.by_u[level] else weights.sum(axis=1, keepdims=True)
        hits = self.pairs[level].totals(weights, for_queries)
        if self.pairs is self.contexts:
            return hits, hits.sum(axis=2, keepdims=True)
        return hits, self.contexts[level].totals(weights, for_queries)

    def update(self, weights: Array) -> Array:
        """Each row's chances from the other rows. Each alpha takes one step up their likelihood."""
        chances = np.full((1, 1, 1), self.uniform)
        for level, alpha in enumerate(self.alphas):
            hits, total = self._counts(level, weights, for_queries=False)
            own = weights if self.by_u[level] else weights.sum(axis=1, keepdims=True)
            numerator = hits + alpha * chances
            denominator = total + alpha
            slopes = (own * (chances / numerator - 1 / denominator)).sum(axis=(1, 2))
            if level in self.dormant:
                # Each pair of rows in a cell is counted from both sides, hence the 2.
                self.scores[level] = -slopes.sum() / np.sqrt(2 * slopes @ slopes + 1e-300)
            elif not self.fixed[level]:
                self._climb(level, slopes.sum())
            chances = numerator / denominator
        return chances

    def wake(self) -> bool:
        """Takes up the coarsest dormant context that the last update called for. Says whether there was one."""
        called = [level for level in self.dormant if self.scores[level] > WAKING_SCORE]
        if called:
            self.alphas[called[0]] = self.dormant.pop(called[0])
        return bool(called)

    def _climb(self, level: int, slope: float) -> None:
        """The likelihood is very flat in log alpha, so a step grows while the slope keeps its sign, and else halves."""
        before = self.steps[level]
        size = 0.4 if not before else min(1.2 * abs(before), 1) if slope * before > 0 else abs(before) / 2
        self.steps[level] = size * np.sign(slope)
        self.alphas[level] = float(np.clip(self.alphas[level] * np.exp(self.steps[level]), *CONCENTRATIONS))

    def answer(self, weights: Array) -> Array:
        """The queries' chances."""
        chances = np.full((1, 1, 1), self.uniform)
        for level, alpha in enumerate(self.alphas):
            hits, total = self._counts(level, weights, for_queries=True)
            chances = (hits + alpha * chances) / (total + alpha)
        return chances
