"""Lets a policy that is a function of the whole history keep its filter's state during a rollout.

The state is kept by the rollout and not by the policy, so a policy stays a pure function that can be saved and shared.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from confounded_envs.rollouts.policy import History
from confounded_envs.support import Array


class _Kept(NamedTuple):
    owner: object  # Holding it keeps its id from being used again.
    t: int
    episodes: Array
    state: Array


Filters = dict[Hashable, _Kept]


class LiveHistory(History):
    """One that a rollout made. A copy of it, changed or not, has no ``filters``, so it is read from its first step."""

    __slots__ = ("filters",)
    filters: Filters

    def __reduce__(self) -> tuple[object, ...]:
        return History, tuple(getattr(self, field.name) for field in fields(History))


def since(history: History, t: int) -> History:
    """Its steps from t on, as if they were all."""
    return History(
        history.observations[:, t:], history.zs[:, t:], history.recommendations[:, t:], history.actions[:, t:]
    )


def with_observations(history: History, observations: Array) -> History:
    """The same steps, each observed in other columns. It keeps the filters, whose keys must tell such views apart."""
    changed = replace(history, observations=observations)
    if isinstance(history, LiveHistory) and hasattr(history, "filters"):
        changed.filters = history.filters  # type: ignore[attr-defined]
    return changed


def filtered(history: History, key: tuple[object, ...], advance: Callable[[Array | None, History], Array]) -> Array:
    """Each episode's state at the history's last step. In a rollout, no step is read more than twice.

    Args:
        history: any.
        key: the object that filters, and then any settings that change the state.
        advance: takes the state at the first of some steps and those steps, and returns the state at their last. The
            state is ``None`` if they start the episodes. It must not change a state that it is given.
    """
    filters: Filters | None = getattr(history, "filters", None)
    if filters is None or history.episodes is None:
        return advance(None, history)
    name = (id(key[0]), *key[1:])
    kept = filters.get(name)
    if kept is None or kept.t > history.t:
        state = advance(None, history)
    else:
        before = kept.state[np.searchsorted(kept.episodes, history.episodes)]
        state = advance(before, since(history, kept.t))
    filters[name] = _Kept(key[0], history.t, history.episodes, state)
    return state.copy()
