"""One step's scores, with a user's bridge in place of the default's."""

from __future__ import annotations

import numpy as np

from agents.core.folds import details_of
from agents.identification.proxies.balancing import BalancingScorer
from agents.identification.proxies.requirements import memoryless_problem
from agents.identification.proxies.way import ProxyModel
from agents.identification.scores import Fold, Scores
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.per_action import ActionBridges, resolve_parts


def with_outcome_bridge(scores: Scores, bridge: Bridge, rng: np.random.Generator) -> Scores:
    """The same folds and weights, with a user's bridge, fitted for each action, as q."""
    data = scores.data
    if not isinstance(scores.folds[0].model, ProxyModel) or data.weight is not None:
        raise ValueError("a bridge of your own goes only with proxies, and without sampling weights")
    bridge = resolve_parts(bridge, None, data)[0]
    X, instruments = memoryless_problem(data, np.arange(len(data)))

    def scorer_of(fold: Fold) -> BalancingScorer:
        assert isinstance(fold.model, ProxyModel)
        shared = fold.model.bridge
        rows = np.flatnonzero(~fold.held_out)
        problem = X[rows], data.reward[rows, None], instruments[rows], data.action[rows]
        fitted = ActionBridges.fit(bridge, *problem, shared.allowed, rng, details_of(data, rows))
        return BalancingScorer(shared, data, fold.held_out, fitted(X[fold.held_out])[:, 0])

    return scores.rescored(scorer_of)
