"""Actions with too few rows to learn from."""

from __future__ import annotations

import numpy as np

from agents.core.errors import NotApplicable
from confounded_envs import Dataset
from confounded_envs.support import Array, warn

MIN_ROWS = 5  # Fewer give an action's mean no usable standard error.
#: A stray action is taken and advised in fewer rows than this, and in less than this part of an even share.
STRAY_ROWS = 15
STRAY_SHARE = 0.1
MAX_UNSUPPORTED = 0.05  # Of a policy's choices. Past it, the value would be mostly a guess about those actions.


def supported(actions: Array, n_actions: int, exact: bool = False) -> Array:
    """Which actions have enough rows to be learned. If none has, the commonest."""
    counts = np.bincount(actions, minlength=n_actions)
    allowed = counts >= (1 if exact else MIN_ROWS)
    allowed[counts.argmax()] = True
    return allowed


def supported_in(data: Dataset, rows: Array | slice = slice(None)) -> Array:
    return supported(data.action[rows], data.n_actions, exact=data.probability is not None)


def strays(data: Dataset) -> Array:
    """In a log of one step, actions whose few rows would drown in noise a choice among the others."""
    counts = np.bincount(data.action, minlength=data.n_actions)
    advised = np.bincount(data.recommendation[data.advised], minlength=data.n_actions)
    few = np.maximum(counts, advised) < min(STRAY_ROWS, STRAY_SHARE * counts.mean())
    return few & ((~few).sum() > 1 and data.probability is None and data.lengths.max() == 1)


def warn_of_rare_actions(data: Dataset, allowed: list[Array], unless_advised: bool = False) -> None:
    """``allowed[t]`` marks the actions that step t has enough rows for."""
    table = np.array(allowed)
    rare = [
        f"{label!r} ({'every step' if not table[:, a].any() else f'{(~table[:, a]).sum()} of {len(table)} steps'})"
        for a, label in enumerate(data.schema.labels)
        if not table[:, a].all()
    ]
    if rare:
        upshot = "takes it only where it is advised" if unless_advised else "does not choose it there"
        warn(f"action {', '.join(rare)} has fewer than {MIN_ROWS} rows, so the policy {upshot}")


def check_support(data: Dataset, chances: Array, allowed: Array, total: int) -> None:
    """``chances[row, action]`` is what the policy does. Refuse to price much of what was hardly ever logged."""
    share = chances[:, ~allowed].sum() / total
    if share > 0:
        label = data.schema.labels[int((chances.sum(axis=0) * ~allowed).argmax())]
        problem = f"the policy takes action {label!r} where fewer than {MIN_ROWS} logged rows show its effect"
        if share > MAX_UNSUPPORTED:
            raise NotApplicable(f"{problem}, in {share:.0%} of the episodes: its value cannot be estimated")
        warn(f"{problem}; those few decisions are valued at the average")
