"""Bookkeeping for methods that work on whole histories.

A sequence of t actions or recommendations is numbered as a base-K numeral, the earliest step first, so that appending
c to sequence s gives ``s * K + c``. See "Operators and histories" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.inputs import dummies
from confounded_envs import Dataset, History
from confounded_envs.support import Array

MAX_SEQUENCES = 4096
MAX_TABLE_ENTRIES = 50_000_000


def check_size(who: str, data: Dataset, advice: str) -> None:
    """Refuse, before any work, a job with too many sequences of recommendations."""
    horizon = int(data.lengths.max())
    sequences = data.n_actions**horizon
    if sequences > MAX_SEQUENCES or sequences * data.n_actions * len(data) > MAX_TABLE_ENTRIES:
        raise NotApplicable(
            f"{who} solves a problem for every sequence of actions: {data.n_actions}^{horizon} of them, on "
            f"{len(data):,} episodes. The limits are {MAX_SEQUENCES:,} sequences, and {MAX_TABLE_ENTRIES:,} for "
            f"sequences x actions x episodes. {advice}"
        )


def number_of(sequences: Array, n_actions: int) -> Array:
    return sequences @ n_actions ** np.arange(sequences.shape[1])[::-1]


def all_sequences(length: int, n_actions: int) -> Array:
    return np.array(list(np.ndindex((n_actions,) * length)), dtype=np.int64).reshape(n_actions**length, length)


def past(observations: Array, actions: Array, n_actions: int) -> Array:
    """(n, steps, columns) observations and (n, steps) actions, as one row of features."""
    return np.hstack([observations.reshape(len(observations), observations[0].size), dummies(actions, n_actions)])


def q_problem(data: Dataset, rows: Array, history: History, z_instrument: bool) -> tuple[Array, Array]:
    """A Q-bridge's arguments (W_t, history) and its instruments (O_0, perhaps Z_t, history)."""
    known = past(history.observations, history.actions, data.n_actions)
    instruments = [data.o0[data.episode[rows]]]
    if z_instrument and not np.array_equal(data.z[rows], instruments[0]):
        instruments.append(history.z)
    return np.hstack([data.w[rows], known]), np.hstack([*instruments, known])


def v_problem(data: Dataset, rows: Array, history: History) -> tuple[Array, Array]:
    """A V-bridge's arguments (O_t, earlier history) and its instruments (O_0, earlier history)."""
    known = past(history.observations[:, :-1], history.actions, data.n_actions)
    return np.hstack([history.observation, known]), np.hstack([data.o0[data.episode[rows]], known])
