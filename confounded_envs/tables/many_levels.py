"""Sites, judges and examiners: columns with too many categories for an indicator each.

In the state, a category stands for the means, among its rows, of the action and of what identifies its effect. Given
those, rows are compared within categories, as with fixed effects (Mundlak). An instrument becomes its leniency.
See "The encoding" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from confounded_envs.data.schema import Label
from confounded_envs.support import Array, cell_index
from confounded_envs.tables.encode_features import Block, by_means
from confounded_envs.tables.episodes import Order

LEVEL = 0.01  # Means that differ only by chance would add noise, and leave small categories with one action.
LEAST_ROWS = 5  # A policy stores each category's means, and those of fewer rows would give them away.
MAX_TOO_SMALL = 0.2  # Of the rows. Their categories are not adjusted for.
MAX_MEANS = 12


def with_means(blocks: dict[str, list[Block]], action: Array, labels: tuple[Label, ...], order: Order) -> list[Block]:
    """The state's blocks. Only first steps count, as a later one follows from its own episode's actions.

    An instrument does without the action's mean, which holds some of each row's own confounding.
    """
    if not any(block.column.levels for block in blocks["state"]):
        return blocks["state"]
    targets = {} if blocks["instrument"] else {f"share of {x}": action == a for a, x in enumerate(labels) if a}
    for block in blocks["instrument"] + blocks["z"]:
        if not block.column.levels:
            targets |= {f"mean {name}": row for name, row in zip(block.column.features, block.values, strict=True)}
    targets = {name: values[order.first] * 1.0 for name, values in targets.items()}
    return [_summarised(block, targets, order) if block.column.levels else block for block in blocks["state"]]


def _summarised(block: Block, targets: dict[str, Array], order: Order) -> Block:
    assert block.level is not None and block.column.categories is not None
    level = block.level[order.first]
    rows = np.bincount(level, minlength=block.column.levels)
    kept = rows >= LEAST_ROWS
    found = []
    for name, values in targets.items():
        prior_rows, p_value = _prior_rows(values, level)
        if p_value < LEVEL / len(targets):
            excess = np.bincount(level, values - values.mean(), len(rows)) / (rows + prior_rows)
            found.append((p_value, name, tuple((values.mean() + np.append(excess[kept], 0)).tolist())))
    if found and (share := rows[~kept].sum() / rows.sum()) > MAX_TOO_SMALL:
        raise ValueError(
            f"the categories of {block.column.name!r} differ in their {found[0][1]}, but {share:.0%} of the cases are "
            f"in one of fewer than {LEAST_ROWS}, which cannot be adjusted for: merge them into larger ones"
        )
    means = tuple(each[1:] for each in sorted(found)[:MAX_MEANS])
    names = tuple(name for name, is_kept in zip(block.column.categories, kept, strict=True) if is_kept and means)
    place = np.where(kept, np.cumsum(kept) - 1, -1)[block.level]
    return by_means(replace(block.column, categories=names, means=means), place, block.level)


def _prior_rows(values: Array, level: Array) -> tuple[float, float]:
    """By the analysis of variance: the variance within levels over that between, and the p-value of their differing."""
    level = np.unique(level, return_inverse=True)[1]
    rows = np.bincount(level)
    if not 1 < len(rows) < len(values):
        return np.inf, 1.0
    means = np.bincount(level, values) / rows
    between = rows @ (means - values.mean()) ** 2 / (len(rows) - 1)
    within = ((values - means[level]) ** 2).sum() / (len(values) - len(rows)) + 1e-300
    typical_rows = (len(values) - rows @ rows / len(values)) / (len(rows) - 1)
    ratio = typical_rows * within / (between - within) if between > within else np.inf
    return ratio, float(stats.f.sf(min(between / within, 1e12), len(rows) - 1, len(values) - len(rows)))


def with_leniencies(blocks: dict[str, list[Block]], action: Array, chosen: Array, unit: Array) -> list[Block]:
    """The instruments' blocks. ``chosen`` marks the actions that were not drawn. A ``unit``'s rows are dependent."""
    if not any(block.column.levels for block in blocks["instrument"]):
        return blocks["instrument"]
    strata = [block.level for block in blocks["state"] if block.level is not None]
    stratum = cell_index(max(strata, key=np.max, default=np.zeros(len(action)))[:, None])

    def replaced(block: Block) -> Block:
        assert block.level is not None
        leniency = _leniency(action * 1.0, chosen, block.level, stratum, unit)
        column = replace(block.column, categories=(), means=(("leniency", (0.0,)),))
        return block._replace(column=column, values=leniency[None])

    return [replaced(block) if block.column.levels else block for block in blocks["instrument"]]


def _leniency(action: Array, counted: Array, judge: Array, stratum: Array, unit: Array) -> Array:
    """The judge's shrunk mean action among other units, less the mean of that in the row's stratum, such as its court.

    No row's own unit has a part in it, not even through its stratum's mean. That part would repeat its confounding.
    """

    def total(values: Array, *keys: Array) -> Array:
        cell = cell_index(np.column_stack(keys))
        return np.bincount(cell, values)[cell]

    ones = np.ones(len(action))
    unit = np.where(total(ones, judge, unit) < total(ones, judge), unit, -1 - np.arange(len(unit)))
    excess = counted * (action - action.mean())
    own = total(excess, judge, unit)
    prior_rows = min(_prior_rows(action[counted], judge[counted])[0], len(action))
    weight = counted / (total(counted, judge) - total(counted, judge, unit) + prior_rows + 1e-9)
    leniency = weight * (total(excess, judge) - own)
    own_part = own * (total(weight, judge, stratum) - total(weight, judge, stratum, unit))
    return leniency - (total(leniency, stratum) - own_part) / total(ones, stratum)
