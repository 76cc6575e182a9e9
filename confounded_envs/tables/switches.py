"""Whether a trial's later arms were drawn again, or are crossovers from one draw. See "The route" in docs/method.md."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np
from scipy import stats
from sklearn.tree import DecisionTreeClassifier

from confounded_envs.data.episode_arrays import EpisodeArrays
from confounded_envs.support import Array, cell_index, counted, one_hot

FEW = 0.2  # Episodes that change arms, as a share of those that fresh draws would have moved.
FRESH = 0.8  # From this share of the switches that fresh draws would make, nobody is held to an arm.
LEAST_MOVED = 20  # Episodes that fresh draws would have moved. That none did then has a chance below 1e-8.
LEAST_SWITCHES = 10  # Fewer show no pattern.
LEAST_CHANCE = 0.25  # With which a second draw moves a patient, or leaves one. A draw of 2 to 1 passes.
EVEN = 0.4  # From this chance of a switch, a visit at which anyone may switch could be an even draw.
MOST = 0.85  # Of the switches, for a pattern to be theirs.
SELDOM = 0.25  # An arm is seldom left, if at under this share of another's rate.
SPLIT_GAIN = 6  # In Gini's index times the rows: a chi-square of 12 or more.
LEVEL = 0.001
ONE_DECISION = "the arm was drawn once, so each episode is read as one decision"


class Design(Enum):
    DRAWN_ONCE = auto()
    STEPS = auto()
    UNCLEAR = auto()


def crossovers(data: EpisodeArrays) -> Array:
    """Whether each episode ever leaves its first action."""
    return np.add.reduceat(data.action != data.action[data.starts][data.episode], data.starts) > 0


def notice(data: EpisodeArrays) -> str:
    text = f"{ONE_DECISION}: its first row, with its outcomes added up"
    if left := crossovers(data).sum():
        text += (
            f". The arm that was drawn still counts for the {counted(left, 'episode')} that left it (intention to "
            "treat). If those were drawn again, give each row's chance with propensity"
        )
    return text


def is_noted(data: EpisodeArrays) -> bool:
    return any(note.startswith(ONE_DECISION) for note in data.notes)


def refusal(data: EpisodeArrays) -> str:
    return (
        f"{crossovers(data).sum():,} of {len(data):,} episodes change arms, and the table does not show whether they "
        "were drawn again or crossed over. If they crossed over, add a column that is 1 on each episode's first row "
        "and 0 on the rest, and name it with randomized. If they were drawn again, name with propensity a column of "
        "each row's chance, which is 1 where there was no draw, and put what decided who was drawn in the state"
    )


def design_of(data: EpisodeArrays) -> Design:
    """What is declared comes first, and then how episodes switch."""
    if data.lengths.max() == 1 or data.probability is not None or not data.randomized[data.starts].any():
        return Design.STEPS
    if is_noted(data):  # A part of a table is read as the whole was.
        return Design.DRAWN_ONCE
    first = data.action[data.starts]
    moved = (1 - (np.bincount(first) / len(data))[first] ** (data.lengths - 1)).sum()
    if moved < LEAST_MOVED:
        return Design.STEPS
    if not (left := crossovers(data).sum()):
        return Design.DRAWN_ONCE
    if data.advised[data.starts].any() or _declares_draws(data):
        return Design.STEPS
    are_few = left <= FEW * moved
    if not data.randomized[data.t > 0].any():
        has_other_way = data.w.size or data.instrument.size or data.mediator.size
        return Design.STEPS if has_other_way and not are_few else Design.DRAWN_ONCE
    return _by_switches(data.flattened(), are_few)


def _declares_draws(data: EpisodeArrays) -> bool:
    """By chances that change, by a mark on some later rows only, or by holding some to an arm and not others."""
    first = data.starts[data.episode]
    drawn = data.randomized[data.t > 0]
    if data.propensity is not None and ((data.propensity != data.propensity[first]) & data.randomized).any():
        return True
    if data.allowed is not None:
        is_held = data.allowed.sum(axis=1) == 1
        if (is_held & ~is_held[first]).any() and not is_held[data.t > 0].all():
            return True
    return bool(drawn.any() and not drawn.all())


def _by_switches(data: EpisodeArrays, are_few: bool) -> Design:
    """A second draw moves a fair share of a recorded pool, whatever their outcomes. Crossovers tend to go one way."""
    later = np.flatnonzero(data.t > 0)
    changes = data.action != np.roll(data.action, 1)
    shares = np.bincount(data.action[later], minlength=data.n_actions) / len(later)
    if changes[later].sum() >= FRESH * (1 - shares[data.action[later - 1]]).sum():
        return Design.STEPS
    so_far = np.cumsum(changes)
    rows = later[so_far[later - 1] == so_far[later - data.t[later]]]  # Up to each episode's first switch.
    before, after, t = data.action[rows - 1], data.action[rows], data.t[rows]
    switches = before != after
    if switches.sum() < LEAST_SWITCHES:
        return Design.DRAWN_ONCE if are_few else Design.STEPS
    goes_one_way = _goes_one_way(before, after)
    if not goes_one_way and switches.sum() > len(data) / 2:
        return Design.STEPS

    features = np.hstack([data.observation, data.z])
    recorded = np.column_stack([features[rows], features[rows - t], one_hot(before, data.n_actions), t])
    totals = np.append(0, np.cumsum(data.reward))
    outcomes = np.column_stack([data.reward[rows - 1], (totals[rows] - totals[rows - t]) / t])
    cell = cell_index(np.column_stack([before, t]))
    pool = _pool(recorded, switches)
    if pool.any() and pool[np.isin(cell, cell[pool])].all() and switches[pool].mean() < EVEN:
        pool[:] = False  # Nothing recorded sets them apart, and they mostly keep their arms.
    among = pool if pool.any() else ~pool
    follows_outcomes = _depends(switches[among], outcomes[among], recorded[among], cell[among])
    is_wide = bool(data.schema.stages)
    if _is_mixed(after[pool], cell[pool]) and not follows_outcomes:
        return Design.UNCLEAR if goes_one_way and not is_wide else Design.STEPS
    if goes_one_way:
        return Design.DRAWN_ONCE
    if are_few:
        pool = _pool(np.hstack([recorded, outcomes]), switches)
        return Design.UNCLEAR if _is_mixed(after[pool], cell[pool]) else Design.DRAWN_ONCE
    return Design.STEPS if (pool.any() or is_wide) and not follows_outcomes else Design.UNCLEAR


def _goes_one_way(before: Array, after: Array) -> bool:
    """Whether the switches go into first arms that are themselves seldom left."""
    switches = before != after
    count = max(before.max(), after.max()) + 1
    held = np.bincount(before, minlength=count)
    rate = np.where(held > 0, np.bincount(before, switches, count) / np.maximum(held, 1), 1)
    return bool((rate[after] < SELDOM * rate[before])[switches].mean() >= MOST)


def _pool(columns: Array, switches: Array) -> Array:
    """The rows of a few kinds that often switch, if most switches are theirs. Else none."""
    least = SPLIT_GAIN / len(switches)
    tree = DecisionTreeClassifier(max_depth=4, min_samples_leaf=20, min_impurity_decrease=least, random_state=0)
    leaf = tree.fit(columns, switches).apply(columns)
    pool = np.bincount(leaf, switches)[leaf] >= LEAST_CHANCE * np.bincount(leaf)[leaf]
    return pool & (pool[switches].mean() >= MOST)


def _is_mixed(arm: Array, cell: Array) -> bool:
    """Whether the rows of a cell take different arms, as they would by a draw, and not by a rule."""
    counts = np.zeros((cell.max(initial=0) + 1, arm.max(initial=0) + 1))
    np.add.at(counts, (cell, arm), 1)
    return bool(counts.max(axis=1).sum() < (1 - LEAST_CHANCE) * len(arm))


def _depends(switches: Array, outcomes: Array, recorded: Array, cell: Array) -> bool:
    """Whether earlier outcomes predict a switch, given what is recorded: a score test of each."""
    given = np.hstack([recorded, one_hot(cell, cell.max() + 1)])
    both = np.column_stack([switches, outcomes / (outcomes.std(axis=0) + 1e-150)])
    rest = both - given @ np.linalg.lstsq(given, both)[0]
    scores = rest[:, :1] * rest[:, 1:]
    errors = np.abs(scores.sum(axis=0)) / np.sqrt((scores**2).sum(axis=0) + 1e-6)
    return bool(2 * len(errors) * stats.norm.sf(errors.max()) < LEVEL)
