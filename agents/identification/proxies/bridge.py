"""One sparse bridge for all actions: ``E[q(W, S, A) - R | Z, S, A] = 0``, with q as in ``design.py``.

What the actions share is learned once, and an action's own terms enter only as far as the data ask for them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.inputs import Rows
from agents.core.rare_actions import supported
from agents.core.saving import saveable
from agents.identification.coefficients import SparseBridge
from agents.identification.proxies.design import BridgeDesign
from agents.regression.bases import chunks
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse import TermSearch
from agents.regression.views import starting_pool
from confounded_envs import Dataset
from confounded_envs.support import Array

ROUNDS = 4


@saveable
@dataclass(frozen=True)
class SharedBridge:
    design: BridgeDesign
    q: SparseBridge
    allowed: Array

    @classmethod
    def fit(cls, data: Dataset, rng: np.random.Generator) -> SharedBridge:
        """The terms are chosen on a subsample of a large table, and their coefficients on all of it."""
        chosen = subsample(data, rng)
        rows, sample = Rows.of(data, chosen), sample_of(data, chosen)
        found = BridgeDesign.fit(rows, data.w[chosen], data.n_actions, sample)
        view, shift, scale = found.view(rows), float(data.reward.mean()), float(data.reward.std()) or 1.0
        pool, y = starting_pool(view, found.stage.features.shown), (data.reward - shift) / scale
        search = TermSearch(view.factors(rows.action), sample, pool.free, pool.standing, pool.stems)
        search.fit(y[chosen], ROUNDS)
        if len(chosen) < len(y):
            parts = (Rows.of(data, part) for part in chunks(len(y)))
            designs = (found.view(part).split(search.terms).at(part.action) for part in parts)
            search.settle_on(designs, y, sample_of(data, np.arange(len(y))))
        return cls(found, SparseBridge.of(search, shift, scale), supported(data.action, data.n_actions))
