"""One step's scores, with a user's bridge in place of the default's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.folds import details_of
from agents.identification.proxies.balancing import BalancingScorer
from agents.identification.proxies.model import ProxyModel
from agents.identification.proxies.requirements import memoryless_problem
from agents.identification.scores import Scores
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.per_action import ActionBridges, resolve_parts


def with_outcome_bridge(scores: Scores, bridge: Bridge, rng: np.random.Generator) -> Scores:
    """The same folds and weights, with a user's bridge, fitted for each action, as q."""
    data = scores.data
    if not isinstance(scores.folds[0].model, ProxyModel) or data.weight is not None:
        raise ValueError("a bridge of your own goes only with proxies, and without sampling weights")
    bridge = resolve_parts(bridge, None, data)[0]
    folds = []
    X, instruments = memoryless_problem(data, np.arange(len(data)))
    for fold in scores.folds:
        model = fold.model
        held_out = fold.held_out
        assert isinstance(model, ProxyModel)
        rows = np.flatnonzero(~held_out)
        problem = X[rows], data.reward[rows, None], instruments[rows], data.action[rows]
        fitted = ActionBridges.fit(bridge, *problem, model.bridge.allowed, rng, details_of(data, rows))
        scorer = BalancingScorer(model.bridge, data, held_out, fitted(X[held_out])[:, 0])
        folds.append(replace(fold, scorer=scorer))
    return Scores(data, folds)
