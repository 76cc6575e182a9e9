"""The effect of another action among those who got each one, and the paper's conditions for improvement."""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.bridges.auto import AutoBridge, BestScoreBridge
from agents.bridges.per_action import ActionBridges
from agents.core.folds import assign_folds, details_of, next_seed
from agents.core.rare_actions import supported
from agents.evaluation.doubly_robust import DoublyRobust
from agents.evaluation.intervals import Interval, interval
from agents.identification.overlap import RARE
from agents.identification.proxies import memoryless_problem
from agents.regression.projections import AutoProjection
from confounded_envs import Dataset
from confounded_envs.support import one_hot


def switching_effects(data: Dataset, level: float, rng: np.random.Generator) -> dict[tuple[Any, Any], Interval]:
    """Doubly robust means of ``R(a) - R`` among the rows with each other action c."""
    fold, taken = assign_folds(data, 5, rng), one_hot(data.action, data.n_actions)
    scores, usable = np.empty((data.n_actions, *taken.shape)), np.ones(data.n_actions, dtype=bool)
    for k in range(5):
        robust = DoublyRobust(data, fold == k, BestScoreBridge(seed=None), next_seed(rng))
        usable &= robust.allowed
        for action in range(data.n_actions):
            scores[action, fold == k] = robust.action_scores(action, taken)
    effects, labels = {}, data.schema.labels
    for c, action in np.argwhere(usable[:, None] & usable & ~np.eye(data.n_actions, dtype=bool)):
        gains, share = scores[action, :, c] - taken[:, c] * data.reward, taken[:, c].mean()
        mean = gains.mean() / share
        effects[labels[c], labels[action]] = interval(mean + (gains - mean * taken[:, c]) / share, data, level)
    return effects


def improvement_conditions(data: Dataset, rng: np.random.Generator) -> dict[str, float]:
    """The paper's three conditions, from point estimates of the effect on the treated and on the controls given S."""
    rows, allowed = np.arange(len(data)), supported(data.action, data.n_actions)
    if data.n_actions != 2 or not allowed.all():
        return {}
    X, instruments = memoryless_problem(data, rows)
    details = details_of(data, rows)
    q = ActionBridges.fit(
        AutoBridge(seed=None), X, data.reward[:, None], instruments, data.action, allowed, rng, details
    )(X)
    effect = AutoProjection().fit(
        np.column_stack([data.recommendation, data.observation]), q[:, 0] @ [-1, 1], **details
    )
    controls, treated = (effect.predict(np.column_stack([np.full(len(data), c), data.observation])) for c in (0, 1))
    chance = AutoProjection().fit(data.observation, data.recommendation, **details).predict(data.observation)
    mixed = np.abs(chance - 0.5) < 0.5 - RARE / 2
    return {
        "beats the common policy": float((mixed & (treated * controls < 0)).mean()),
        "beats the expert": float(((treated < 0) | (controls > 0)).mean()),
        "beats both": float((mixed & (treated < 0) & (controls > 0)).mean()),
    }
