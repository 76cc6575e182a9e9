"""Episodes that one table holds twice, as when a log is stacked on itself. They must not count as independent."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from confounded_envs.data.overlaps import episode_hashes
from confounded_envs.support import Array, counted
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.parse_columns import Parser

LEAST_LEVELS = 30  # In some column. Without such a measurement the task is discrete, and its episodes do repeat.
MOST_COPIES = 10  # Of the average episode. With more, the task is discrete too.
BEYOND_CHANCE = 10  # Times as many repeated episodes as chance would give.
FIXED_OUTCOME = 0.99  # If this share differ before their outcomes, only the actions can show what chance gives.


def group_copies(
    parser: Parser, order: Order, features: Sequence[Array], decisions: Sequence[Array], outcomes: Sequence[Array]
) -> Array | None:
    """A group for each distinct episode, if chance cannot explain the repeats. Each array is a column, in ``order``."""
    steps = order.steps
    seen, done, earned = (episode_hashes(columns, steps) for columns in (features, decisions, outcomes))
    content = seen + 3 * done + 5 * earned
    count = np.count_nonzero(np.diff(np.sort(content))) + 1
    if len(content) - count < BEYOND_CHANCE:
        return None
    if all(len(pd.unique(column)) < LEAST_LEVELS for column in (*features, *outcomes)):
        return None
    group = pd.factorize(content)[0]
    is_first = np.diff(np.maximum.accumulate(group), prepend=-1) > 0
    sizes = np.bincount(group)
    if (stacks := np.gcd.reduce(sizes)) > 1:  # The whole log is stacked, so its own chance repeats can be told apart.
        turn = pd.Series(group).groupby(group).cumcount().to_numpy()
        group = pd.factorize(group * len(group) + turn // stacks)[0]
    else:
        by_chance = _by_chance(seen[is_first], done[is_first], earned[is_first])
        if sizes.mean() > MOST_COPIES or np.count_nonzero(sizes > 1) < BEYOND_CHANCE * by_chance:
            return None
    copies = counted(len(group) - group.max() - 1, "row" if order.lengths.max() == 1 else "episode")
    first = parser.table.place(order.starts().rows[is_first.argmin()])
    parser.notes.append(
        f"the table repeats {copies} in every column that has a role, first {first}. Chance cannot explain that, so "
        "copies form one group and count as one draw"
    )
    return group


def _by_chance(seen: Array, done: Array, earned: Array) -> float:
    """How many of these distinct episodes chance would repeat, and at least 1."""
    decided = seen + 3 * done
    is_outcome_fixed = len(pd.unique(decided)) > FIXED_OUTCOME * len(decided)
    return max(1, _twins(decided, earned), _twins(seen, done) if is_outcome_fixed else 0)


def _twins(before: Array, after: Array) -> float:
    """Those that are alike at first and then differ, times the odds that they end alike."""
    alike, ending = (np.bincount(index)[index] for index in (pd.factorize(before)[0], pd.factorize(after)[0]))
    odds = (ending - 1) / (len(after) - ending + 1)
    return float((alike - 1) @ odds)
