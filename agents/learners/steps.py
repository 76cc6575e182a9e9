"""The two moves of every fitted-Q learner: fit a bridge for each action, and project their values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.base import next_seed
from agents.bridges.auto import AutoBridge
from agents.bridges.base import Bridge
from agents.bridges.tabular import TabularBridge
from agents.identification import WEAK_F, is_discrete, proxy_strength
from agents.projections import AutoProjection, CellMeans, Projected, fit_options, seeded
from confounded_envs import Dataset, History
from confounded_envs._common import Array, one_hot, warn

MIN_ROWS = 5


def require_proxies(who: str, data: Dataset, *roles: str, advice: str = "") -> None:
    for role in roles:
        if not getattr(data, role).shape[1]:
            name = {"w": "the reward proxy W", "z": "the action proxy Z", "o0": "the initial proxy O_0"}[role]
            raise ValueError(f"{who} needs {name}, and the data has none{advice}")


def resolve_parts(bridge: Any, projection: Any, data: Dataset, tabular: bool = False) -> tuple[Any, Any]:
    """Fill in the default bridge and projection. Exact frequencies need the tabular ones."""
    if bridge is None:
        bridge = TabularBridge() if tabular or data.probability is not None else AutoBridge(seed=None)
    if not isinstance(bridge, Bridge) or isinstance(bridge, type):
        raise TypeError(f"bridge must be an object with fit(X, y, instruments) and predict(X), not {bridge!r}")
    if data.probability is not None and not isinstance(bridge, TabularBridge):
        raise ValueError("this Dataset holds exact frequencies, which only TabularBridge can use")
    if projection is None:
        projection = CellMeans() if isinstance(bridge, TabularBridge) else AutoProjection(seed=None)
    if isinstance(projection, type) or not (hasattr(projection, "fit") and hasattr(projection, "predict")):
        raise TypeError(f"projection must be a scikit-learn regressor, not {projection!r}")
    return bridge, projection


def all_discrete(data: Dataset) -> bool:
    return all(is_discrete(columns) for columns in (data.observation, data.z, data.w, data.o0))


def details_of(data: Dataset, rows: Array) -> dict[str, Array]:
    """The exact frequencies and the groups of these rows, where the data has them, as arguments of ``fit``."""
    per_episode = {"sample_weight": data.probability, "groups": data.group}
    return {name: values[data.episode[rows]] for name, values in per_episode.items() if values is not None}


def dummies(actions: Array, n_actions: int) -> Array:
    """Indicators of all but action 0, side by side if there is a column of actions for each step."""
    return one_hot(actions, n_actions)[..., 1:].reshape(len(actions), actions[0].size * (n_actions - 1))


def policy_inputs(history: History, n_actions: int, use_recommendation: bool, use_z: bool) -> Array:
    advice = [dummies(history.recommendation, n_actions)] if use_recommendation else []
    return np.hstack([history.observation, *[history.z] * use_z, *advice])


def current(data: Dataset, rows: Array) -> History:
    """These rows as if each were a first step: all that a policy without memory reads."""
    return History(
        data.observation[rows, None], data.z[rows, None], data.recommendation[rows, None], rows[:, None][:, :0]
    )


def memoryless_problem(data: Dataset, rows: Array) -> tuple[Array, Array]:
    """The bridge's arguments (W, S) and its instruments (Z, S), with the recommendation if it was ever overridden."""
    instruments = [data.z[rows], data.observation[rows]]
    if (data.recommendation[rows] != data.action[rows]).any():
        instruments.append(dummies(data.recommendation[rows], data.n_actions))
    return np.hstack([data.w[rows], data.observation[rows]]), np.hstack(instruments)


def warn_of_weak_proxies(data: Dataset, proxy: Array, instruments: Array, given: Array, rows: Array) -> None:
    """The arrays belong to ``rows``."""
    weak, weight = [], details_of(data, rows).get("sample_weight")
    for action, label in enumerate(data.schema.labels):
        own = data.action[rows] == action
        if own.sum() >= MIN_ROWS:
            strength = proxy_strength(proxy[own], instruments[own], given[own], None if weight is None else weight[own])
            weak += [f"{label!r} (F = {strength.f_statistic:.1f})"] * strength.weak
    if weak:
        warn(
            f"weak proxies: they are barely related to each other (F < {WEAK_F:g}) among the rows with action "
            f"{', '.join(weak)}. Their rank may be too low to identify the model, so do not rely on the result"
        )


def warn_of_rare_actions(data: Dataset, allowed: list[Array]) -> None:
    """``allowed[t]`` marks the actions that step t has enough rows for."""
    table = np.array(allowed)
    rare = [
        f"{label!r} ({'every step' if not table[:, a].any() else f'{(~table[:, a]).sum()} of {len(table)} steps'})"
        for a, label in enumerate(data.schema.labels)
        if not table[:, a].all()
    ]
    if rare:
        warn(f"action {', '.join(rare)} has fewer than {MIN_ROWS} rows, so the policy does not choose it there")


def supported(actions: Array, n_actions: int, exact: bool = False) -> Array:
    """Which actions have enough rows to be learned. If none has, the commonest."""
    counts = np.bincount(actions, minlength=n_actions)
    allowed = counts >= (1 if exact else MIN_ROWS)
    allowed[counts.argmax()] = True
    return allowed


@dataclass(frozen=True)
class ActionBridges:
    """A bridge for each action that has enough rows. Any other action is given the mean target."""

    bridges: list[Any]
    mean: Array

    @classmethod
    def fit(
        cls,
        bridge: Any,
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
            own, copy = actions == action, seeded(bridge, next_seed(rng))
            extra = fit_options(bridge, details, own)
            fitted.append(copy.fit(X[own], targets[own], instruments[own], **extra) if usable else None)
        return cls(fitted, np.average(targets, axis=0, weights=details.get("sample_weight")))

    def __call__(self, X: Array) -> Array:
        """(n, k, actions)."""
        values = np.empty((len(X), len(self.mean), len(self.bridges)))
        for action, bridge in enumerate(self.bridges):
            values[..., action] = self.mean if bridge is None else np.reshape(bridge.predict(X), values.shape[:2])
        if not np.isfinite(values).all():
            raise ValueError("a bridge predicted a value that is not finite")
        return values


@dataclass(frozen=True)
class Rule:
    """The argmax over actions of projected values, for each of k problems."""

    projected: Projected
    allowed: Array
    scale: float

    @classmethod
    def fit(
        cls, projection: Any, inputs: Array, values: Array, allowed: Array, seed: int, details: dict[str, Array]
    ) -> Rule:
        """``values`` is (n, k, actions). What all actions share is removed first: it is noise to the choice."""
        usable = values[..., allowed]
        contrasts = usable - usable.mean(axis=-1, keepdims=True)
        scale = float(np.sqrt((contrasts**2).mean())) or 1.0
        return cls(
            Projected.fit(projection, inputs, contrasts.reshape(len(inputs), -1) / scale, seed, details), allowed, scale
        )

    def values(self, inputs: Array) -> Array:
        """(n, k, actions), up to a shift in each row. A tiny tilt gives near ties to the lowest action."""
        projected = self.projected.predict(inputs).reshape(len(inputs), -1, self.allowed.sum())
        values = np.full((*projected.shape[:2], len(self.allowed)), -np.inf)
        values[..., self.allowed] = self.scale * (projected - 1e-9 * np.arange(projected.shape[2]))
        return values

    def __call__(self, inputs: Array) -> Array:
        """The best action for each row and problem: (n, k)."""
        return self.values(inputs).argmax(axis=-1)
