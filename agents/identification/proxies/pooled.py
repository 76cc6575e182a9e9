"""One bridge for all steps, and the doubly robust value of a policy nu from it.

    E[R + q(W', S', nu) - q(W, S, A) | Z, S, A] = 0

is solved by iterated regression. An episode's score is then its total reward, plus the sum over its steps of

    q(W, S, nu) - q(W, S, A) + g(Z, S, A) (R + q(W', S', nu) - q(W, S, A)).

The weights g make the mean score insensitive to an error in any term of q, as in ``balancing.py``. They carry both the
correction for U and the shift from the logged states to those that the policy reaches.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.identification.proxies.balancing import loose_ridge
from agents.identification.proxies.coefficients import SparseBridge
from agents.identification.proxies.design import Pool, starting_pool
from agents.identification.proxies.pooled_design import PooledDesign
from agents.identification.proxies.readings import FirstStage
from agents.identification.proxies.views import View
from agents.identification.steps import TRACE, Steps
from agents.regression.sparse import TermSearch
from confounded_envs.support import Array

#: What each round of the iteration does: look for new terms (true), or only refit.
SCHEDULE = (False, True, True, False, True, True, False, False)


@dataclass(frozen=True)
class Log:
    """Steps with their factors: as readings, and as functions of W."""

    steps: Steps
    view: View
    with_w: View
    stage: FirstStage
    persistent: bool

    @classmethod
    def of(cls, found: PooledDesign, steps: Steps, view: View) -> Log:
        return cls(steps, view, found.with_w(view, steps.w), found.stage, found.memory.used)

    def __getitem__(self, rows: Array) -> Log:
        return replace(self, steps=self.steps[rows], view=self.view[rows], with_w=self.with_w[rows])

    def fit_q(self, policy: Callable[[SparseBridge], Array]) -> SparseBridge:
        """``policy`` gives (rows, actions) probabilities, and may follow q as it improves."""
        pool = starting_pool(self.view, self.stage)
        # Where U persists, the next step's reading holds this step's Z, which must reach the target only through U.
        onward = self.with_w if self.persistent else self.view
        return iterate(self.steps, self.view, onward, pool, policy)

    def scores(self, q: SparseBridge, chances: Array) -> Array:
        """Each row's part in its episode's score."""
        steps, weight = self.steps, self.steps.sample.weight
        terms, taken = self.with_w.split(q.terms), steps.rows.action
        logged, chosen = terms.at(taken), terms.under(chances)
        carry = TRACE * chances[np.arange(len(taken)), taken]
        moves = steps.summed_ahead(logged - steps.following(chosen), carry)
        instruments = self.view.split(q.terms).at(taken)
        cross = moves @ (instruments * weight).T + np.diag(loose_ridge(q, len(taken)))
        changes = chosen - logged
        g = np.linalg.solve(cross, changes @ weight) @ instruments
        values = q.shift + q.scale * terms.values(q.coefficients)
        residuals = steps.targets(values, chances) - values[np.arange(len(taken)), taken]
        return steps.reward + q.scale * q.coefficients @ changes + g * residuals


def iterate(
    steps: Steps, view: View, onward: View, pool: Pool, policy: Callable[[SparseBridge], Array]
) -> SparseBridge:
    """Fitted Q iteration, from the logged returns. ``onward`` gives the values that the targets are built from."""
    y = steps.summed_ahead(steps.reward, np.ones(len(steps.t)))
    shift, by_step = float(y.mean()), np.bincount(steps.t, y) / np.bincount(steps.t)
    scale = float(max((y - by_step[steps.t]).std(), 0.2 * y.std())) or 1.0
    search = TermSearch(view.factors(steps.rows.action), steps.sample, pool.free, pool.standing, pool.stems)
    for turn, grows in enumerate(SCHEDULE):
        if turn:
            q = SparseBridge.of(search, shift, scale)
            y = steps.targets(q.values(onward), policy(q))
            if grows:
                search.fitted += np.mean((y - shift) / scale - search.fitted)
                search.grow((y - shift) / scale)
        search.update((y - shift) / scale)
    return SparseBridge.of(search, shift, scale)
