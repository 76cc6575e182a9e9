"""Takes the training rows, and their hashes, out of policies of format versions 1 to 4.

Hashes go as a file is read. What a policy needs to act stays exactly as it was, until the policy is saved again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator, clone

from agents.core.fingerprints import LARGEST_HASH, sketches
from agents.core.saving import State
from agents.regression.cells import is_discrete
from agents.regression.sieves.bases import Basis, Gaussians
from agents.regression.sieves.projections import CellMeans
from agents.regression.stand_in import copies_rows, has_small_leaves
from confounded_envs.support import Array

KEPT_HASHES = 256
LANDMARK_COUNTS = (100, 200, 400, 800, 1600)
TOLERANCE = 1e-3  # Of the largest feature.
PROBE_ROWS = 211  # No round number, which a count of trees could equal.
MAX_CELL_LEVELS = 40  # A column with more is a measurement, so that most cells are one row.


def _refusal(part: str) -> ValueError:
    return ValueError(
        f"this policy is from an earlier release, and its {part} cannot act without training rows, which a file may "
        "not hold: fit the agent again, and save that"
    )


class RowLandmarks(Gaussians):
    """A kernel whose landmarks are training rows."""

    def as_saved(self) -> Gaussians:
        """Nearly the same features, on landmarks that are drawn from a wide normal law."""
        rng = np.random.default_rng(0)
        stretched = self.landmarks * self.stretch
        covariance = 2 * np.atleast_2d(np.cov(stretched.T, bias=True)) + 0.05 * np.eye(len(self.stretch))
        unstretch = np.divide(1, self.stretch, out=np.zeros_like(self.stretch), where=self.stretch > 0)

        def drawn(count: int) -> Array:
            return rng.multivariate_normal(stretched.mean(axis=0), covariance, count) * unstretch

        checked = np.vstack([self.landmarks, drawn(200)])
        features = self(checked)
        for count in LANDMARK_COUNTS:
            moved = Gaussians.on(drawn(count), self.stretch, cutoff=1e-13)
            moved = replace(moved, mixing=moved.mixing @ (moved.mixing.T @ self(moved.landmarks)))
            if np.abs(moved(checked) - features).max() <= TOLERANCE * np.abs(features).max():
                return moved
        raise _refusal("kernel")


class Unchecked:
    """A fitted regressor that may hold its training rows. Those are not at hand, so a copy is tried on others."""

    def __init__(self, model: BaseEstimator) -> None:
        self.model = model

    def predict(self, X: Array) -> Array:
        return np.asarray(self.model.predict(X))

    def as_saved(self) -> BaseEstimator:
        if self._holds_rows():
            raise _refusal(type(self.model).__name__)
        return self.model

    def _holds_rows(self) -> bool:
        if isinstance(self.model, CellMeans):
            return not all(is_discrete(column[:, None], MAX_CELL_LEVELS) for column in self.model.cells_.T)
        rng = np.random.default_rng(0)
        X = rng.uniform(1, 2, (PROBE_ROWS, self.model.n_features_in_))
        return has_small_leaves(self.model) or copies_rows(clone(self.model).fit(X, rng.uniform(1, 2, len(X))), X)


def _afterstates(state: State) -> State:
    return state | {name: RowLandmarks(**vars(state[name])) for name in ("bumps", "state_bumps")}


def _auto_projection(state: State) -> State:
    """The coefficients go into the kernel, since its fit says far less of the landmarks than all its features do."""
    match state.get("basis_"):
        case Basis(parts=[Gaussians() as kernel]) as basis:
            trend, weights = np.split(state["coef_"], [basis.trend])
            state["basis_"] = replace(
                basis, parts=(RowLandmarks(kernel.landmarks, kernel.stretch, kernel.mixing @ weights),)
            )
            state["coef_"] = np.vstack([trend, np.eye(weights.shape[1])])
    return state


def _projected(state: State) -> State:
    return {"models": [each if hasattr(each, "basis_") else Unchecked(each) for each in state["models"]]}


def _fingerprint(state: State) -> State:
    """A file held the smallest of its episodes' hashes, and perhaps those of the same episodes without rewards."""
    episodes = state["smallest"]
    cases = state.get("cases")
    one_in = -(-LARGEST_HASH // int(episodes.max())) if len(episodes) == KEPT_HASHES else 1
    kept = episodes <= LARGEST_HASH // one_in
    marks = sketches(episodes[kept], None if cases is None else cases[kept])
    return {"total": state["total"], "episodes": marks[0], "cases": marks[1], "repeats": 0.0, "one_in": one_in}


CHANGES: dict[str, Callable[[State], State]] = {
    "Afterstates": _afterstates,
    "AutoProjection": _auto_projection,
    "Fingerprint": _fingerprint,
    "Projected": _projected,
}
