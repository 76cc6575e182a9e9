"""A bridge for each action, and the default parts of a learner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import next_seed
from agents.core.saving import saveable
from agents.paper.bridges.auto import AutoBridge
from agents.paper.bridges.base import Bridge
from agents.paper.bridges.tabular import TabularBridge
from agents.regression.sieves.projections import AutoProjection, CellMeans, fit_options, seeded
from agents.regression.stand_in import Regressor
from confounded_envs import Dataset
from confounded_envs.support import Array


def resolve_parts(
    bridge: object, projection: Regressor | None, data: Dataset, tabular: bool = False
) -> tuple[Bridge, Regressor]:
    """Check a user's bridge and projection, or fill in the default. Exact frequencies need the tabular ones."""
    if bridge is None:
        bridge = TabularBridge() if tabular or data.probability is not None else AutoBridge(seed=None)
    if not isinstance(bridge, Bridge) or isinstance(bridge, type):
        raise TypeError(f"bridge must be an object with fit(X, y, instruments) and predict(X), not {bridge!r}")
    if data.probability is not None and not isinstance(bridge, TabularBridge):
        raise NotApplicable("this Dataset holds exact frequencies, which only TabularBridge can use")
    if projection is None:
        projection = CellMeans() if isinstance(bridge, TabularBridge) else AutoProjection(seed=None)
    if isinstance(projection, type) or not (hasattr(projection, "fit") and hasattr(projection, "predict")):
        raise TypeError(f"projection must be a scikit-learn regressor, not {projection!r}")
    return bridge, projection


@saveable
@dataclass(frozen=True)
class ActionBridges:
    """A bridge for each action that has enough rows. Any other action is given the mean target."""

    bridges: list[Bridge | None]
    mean: Array

    @classmethod
    def fit(
        cls,
        bridge: Bridge,
        X: Array,
        targets: Array,
        instruments: Array,
        actions: Array,
        allowed: Array,
        rng: np.random.Generator,
        details: dict[str, Array],
    ) -> ActionBridges:
        """``targets`` is (n, k)."""
        fitted = []
        for action, usable in enumerate(allowed):
            taken = actions == action
            copy = seeded(bridge, next_seed(rng))
            extra = fit_options(bridge, details, taken)
            fitted.append(copy.fit(X[taken], targets[taken], instruments[taken], **extra) if usable else None)
        return cls(fitted, np.average(targets, axis=0, weights=details.get("sample_weight")))

    def __call__(self, X: Array) -> Array:
        """(n, k, actions)."""
        values = np.empty((len(X), len(self.mean), len(self.bridges)))
        for action, bridge in enumerate(self.bridges):
            values[..., action] = self.mean if bridge is None else np.reshape(bridge.predict(X), values.shape[:2])
        if not np.isfinite(values).all():
            raise NotApplicable("a bridge predicted a value that is not finite")
        return values
