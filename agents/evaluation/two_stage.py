"""Proximal two-stage least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.folds import clusters
from agents.identification.proxies.requirements import require_proxies, warn_of_weak_proxies
from agents.regression.ridge import column_space
from agents.regression.scaling import Scaling
from confounded_envs import Dataset


@dataclass(frozen=True)
class Effect:
    """The average effect of the second action label over the first.

    Attributes:
        stderr: the classical standard error.
        robust_stderr: the sandwich one (HC0), in which each of ``data.group`` counts as one draw.
    """

    estimate: float
    stderr: float
    robust_stderr: float


def proximal_2sls(data: Dataset) -> Effect:
    """Regress R on (1, A, W, S) with instruments (1, A, Z, S). It assumes a linear bridge and a constant effect."""
    if data.n_actions != 2 or data.lengths.max() > 1 or data.probability is not None:
        raise ValueError("proximal_2sls takes a sample of one-step episodes with two actions")
    require_proxies("proximal_2sls", data, "w", "z")
    state, z, w = (Scaling.fit(columns)(columns) for columns in (data.observation, data.z, data.w))
    known = np.column_stack([np.ones(len(data)), state])
    controls = column_space(np.hstack([known, w]))
    regressors = np.column_stack([data.action, controls])
    tests = column_space(np.column_stack([known, data.action, z]))
    projected = tests @ (tests.T @ regressors)
    if np.linalg.matrix_rank(projected, rtol=1e-10) < regressors.shape[1] or len(data) <= regressors.shape[1]:
        raise ValueError(
            "the effect is not identified: Z needs at least as many columns as W, the action must vary given the "
            "state, and there must be more rows than columns"
        )
    warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data)))
    solver = np.linalg.pinv(projected)
    coefficients = solver @ data.reward
    residuals = data.reward - regressors @ coefficients
    variance = residuals @ residuals / (len(data) - regressors.shape[1])
    robust = np.linalg.norm(np.bincount(clusters(data), solver[0] * residuals))
    return Effect(float(coefficients[0]), float(np.sqrt(variance * solver[0] @ solver[0])), float(robust))
