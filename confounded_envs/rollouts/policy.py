"""What a policy sees, and what it must return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from confounded_envs.support import Array, one_hot
from confounded_envs.support.arguments import signature_of


@dataclass(frozen=True, repr=False)
class History:
    """All that a policy may see of n episodes at step t, counted from 0. It holds no U, W or O_0.

    Attributes:
        observations: (n, t + 1, columns) floats. A discrete observation is one column.
        zs: (n, t + 1, columns) floats, with no columns where there is no Z.
        recommendations: (n, t + 1) integers.
        actions: (n, t) integers, the actions executed so far.
        episodes: (n,) rising numbers from 0, which name the episodes from one step to the next. Step 0 starts a new
            batch, and those that end drop out. A policy with a state indexes it by these. Outside a rollout it is
            ``None``, unless the policy has a ``reset``.
        allowed: (n, actions), true where an action may be taken now; or ``None`` if the task has no such limits.
    """

    observations: Array
    zs: Array
    recommendations: Array
    actions: Array
    episodes: Array | None = None
    allowed: Array | None = None

    @property
    def t(self) -> int:
        return self.actions.shape[1]

    @property
    def observation(self) -> Array:
        """The current observation, (n, columns)."""
        return self.observations[:, -1]

    @property
    def z(self) -> Array:
        """The current Z, (n, columns)."""
        return self.zs[:, -1]

    @property
    def recommendation(self) -> Array:
        """The current recommendation, (n,)."""
        return self.recommendations[:, -1]

    def numbered(self) -> History:
        """As a batch of its own, for a policy with a state."""
        return replace(self, episodes=np.arange(len(self)))

    def __len__(self) -> int:
        return len(self.actions)

    def __repr__(self) -> str:
        return f"History(episodes={len(self)}, t={self.t})"


@runtime_checkable
class Policy(Protocol):
    """Anything with this method is a policy. So is a plain function of one argument.

    A policy that keeps a state also has ``reset(n)``, which is called before step 0 of each batch of n episodes. It is
    then asked for every step in turn, and ``history.episodes`` says which of the n are still going.
    """

    def act(self, history: History) -> ArrayLike:
        """Return n actions, or an (n, actions) array of probabilities."""


PolicyLike: TypeAlias = Policy | Callable[[History], ArrayLike]


@dataclass(frozen=True)
class Privileged:
    """The one route to U in a rollout: ``Privileged(rule)`` is called as ``rule(history, U)``."""

    rule: Callable[[History, Array], ArrayLike]


#: Whatever a rollout can ask for actions.
Actor: TypeAlias = PolicyLike | Privileged


def follow(history: History) -> Array:
    """The behavior agent."""
    return history.recommendation


def uniform(n_actions: int, history: History) -> Array:
    """Any allowed action, each as likely."""
    allowed = np.ones((len(history), n_actions)) if history.allowed is None else history.allowed
    return allowed / allowed.sum(axis=1, keepdims=True)


def ask(
    policy: Actor, history: History, n_actions: int, hidden: Array | None = None, one_for_all: bool = True
) -> Array:
    """Call a policy and check its answer: (n,) integer actions, or (n, n_actions) probabilities.

    ``one_for_all`` lets a single number stand for every episode's action.
    """
    if isinstance(policy, Privileged):
        if hidden is None:
            raise ValueError("a Privileged policy needs U, which only a rollout has")
        answer = np.asarray(policy.rule(history, hidden))
    elif callable(act := getattr(policy, "act", policy)) and not isinstance(policy, type):
        answer = np.asarray(act(history))
    else:
        raise TypeError(f"a policy is a function of a History, or an object with act(history); got {policy!r}")
    n = len(history)
    if answer.dtype.kind not in "iubf":
        raise ValueError(f"the policy must return numbers, not values of type {answer.dtype}")
    if answer.shape == (n, n_actions):
        if not ((answer >= 0).all() and (np.abs(answer.sum(axis=1) - 1) < 1e-5).all()):
            raise ValueError("the policy returned rows that are not probabilities: each must be >= 0 and sum to 1")
        return answer.astype(float)
    if answer.shape not in ((), (n,), (n, 1)):
        raise ValueError(f"the policy returned shape {answer.shape}, not ({n},) or ({n}, {n_actions})")
    if answer.size < n and not one_for_all:
        raise ValueError(f"the policy returned one action for {n} episodes")
    answer = np.broadcast_to(answer.ravel(), n).astype(float)
    legal = (answer >= 0) & (answer < n_actions) & (answer == np.floor(answer))
    if not legal.all():
        raise ValueError(f"the policy returned the illegal action {answer[~legal][0]:g}; use 0 to {n_actions - 1}")
    return answer.astype(np.int64)


def _reset_of(policy: Actor) -> Callable[[int], object] | None:
    """Its ``reset(n)``. A ``reset`` that takes something else is the policy's own business."""
    reset = getattr(policy.rule if isinstance(policy, Privileged) else policy, "reset", None)
    if not callable(reset):
        return None
    try:
        signature_of(reset).bind(1)
    except (TypeError, ValueError):
        return None
    return reset


def is_stateful(policy: Actor) -> bool:
    return _reset_of(policy) is not None


def start_batch(policy: Actor, episodes: int) -> None:
    if reset := _reset_of(policy):
        reset(episodes)


def action_probabilities(policy: Actor, history: History, n_actions: int) -> Array:
    """After any histories, outside a rollout. A stateful policy is first led through their earlier steps."""
    if is_stateful(policy):
        history = history.numbered()
        start_batch(policy, len(history))
        for t in range(history.t):
            seen = (steps[:, : t + 1] for steps in (history.observations, history.zs, history.recommendations))
            ask(
                policy, History(next(seen), next(seen), next(seen), history.actions[:, :t], history.episodes), n_actions
            )
    answer = ask(policy, history, n_actions)
    return answer if answer.ndim == 2 else one_hot(answer, n_actions)
