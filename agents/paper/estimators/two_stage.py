"""Proximal two-stage least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import clusters
from agents.identification.proxies.requirements import require_proxies, warn_of_weak_proxies
from agents.regression.ridge import column_space
from agents.regression.sample import sample_of
from agents.regression.scaling import Scaling
from confounded_envs import Dataset
from confounded_envs.data.exports import outcomes


@dataclass(frozen=True)
class Effect:
    """The average effect of ``treatment`` over ``control`` on the outcome, with the outcome's own sign.

    Attributes:
        stderr: the classical standard error or, with sampling weights, the sandwich one.
        robust_stderr: the sandwich one (HC0), in which each of ``data.group`` counts as one draw.
    """

    estimate: float
    stderr: float
    robust_stderr: float
    treatment: object = 1
    control: object = 0


def proximal_2sls(data: Dataset) -> Effect:
    """Regress R on (1, A, W, S) with instruments (1, A, Z, S). It assumes a linear bridge and a constant effect."""
    if data.n_actions != 2 or data.lengths.max() > 1 or data.probability is not None:
        raise NotApplicable("proximal_2sls takes a sample of one-step episodes with two actions")
    require_proxies("proximal_2sls", data, "w", "z")
    data = data.flattened()
    state, z, w = (Scaling.fit(columns)(columns) for columns in (data.observation, data.z, data.w))
    root = np.sqrt(sample_of(data, data.starts).weight)
    control = data.schema.control_action
    known = np.column_stack([np.ones(len(data)), state])
    treated = data.action != control
    regressors = np.column_stack([treated * root, column_space(np.hstack([known, w]) * root[:, None])])
    tests = column_space(np.column_stack([known, treated, z]) * root[:, None])
    projected = tests @ (tests.T @ regressors)
    if np.linalg.matrix_rank(projected, rtol=1e-10) < regressors.shape[1] or len(data) <= regressors.shape[1]:
        raise NotApplicable(
            "the effect is not identified: Z needs at least as many columns as W, the action must vary given the "
            "state, and there must be more rows than columns"
        )
    warn_of_weak_proxies(data, data.w, data.z, data.observation, np.arange(len(data)))
    solver = np.linalg.pinv(projected)
    y = outcomes(data) * root
    coefficients = solver @ y
    residuals = y - regressors @ coefficients
    variance = residuals @ residuals / (len(data) - regressors.shape[1])
    robust = np.linalg.norm(np.bincount(clusters(data), solver[0] * residuals))
    stderr = np.sqrt(variance * solver[0] @ solver[0]) if data.weight is None else robust
    labels = data.schema.labels
    return Effect(float(coefficients[0]), float(stderr), float(robust), labels[1 - control], labels[control])
