"""Values drawn for a table's gaps, which is valid where they are missing at random given what is recorded.

A median in a gap hides a confounder, and what it hides passes for an effect of the action. So models are fitted on
draws: each gap takes the value of a recorded row with the same action and a like prediction from all the other columns,
the reward among them. That is predictive mean matching, by chained equations. A policy still acts on what was recorded.
See "Missing values" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from confounded_envs import Dataset
from confounded_envs.data.schema import MISSING_CATEGORY, Column
from confounded_envs.support import Array, one_hot

ROLES = {"state": "observation", "z": "z", "w": "w", "instrument": "instrument", "mediator": "mediator"}
SWEEPS = 3  # Each column is drawn again once the others hold draws, and no longer guesses.
DONORS = 5  # One donor would be copied too often, and many would match badly.
MAX_PREDICTORS = 40  # The most correlated, to bound the time.
MAX_DIRECTIONS = 5  # A nearest neighbour is far away in more.
FITTED_ROWS = 10_000
LEAST_DONORS = 50  # With fewer among an action's rows, all the actions share one regression.


def _gaps(data: Dataset) -> Iterator[tuple[Column, slice, Array]]:
    """Each column that has a gap, its features' places, and the rows that lack it."""
    start = 0
    for column in (each for role in ROLES for each in getattr(data.schema, role)):
        block = slice(start, start := start + len(column.features))
        if data.blank is not None and data.blank[:, block].any():
            yield column, block, data.blank[:, block.start]


def _features(data: Dataset) -> Array:
    return np.hstack([getattr(data, name) for name in ROLES.values()])


def _with_features(data: Dataset, features: Array) -> Dataset:
    edges = np.cumsum([getattr(data, name).shape[1] for name in ROLES.values()])[:-1]
    arrays = dict(zip(ROLES.values(), np.hsplit(features, edges), strict=True))
    first_z = np.array_equal(data.o0, data.z[data.starts])
    return data.replace(**arrays, o0=arrays["z"][data.starts] if first_z else data.o0)


def has_gaps(data: Dataset) -> bool:
    return data.blank is not None and bool(data.blank.any())


def as_recorded(data: Dataset) -> Dataset:
    """With each gap as a policy meets it: the median and its flag, or a category of its own."""
    if not has_gaps(data):
        return data
    features = _features(data)
    for column, block, blank in _gaps(data):
        labels = column.categories
        shown: list[float | None] = (
            [column.fill, 1] if labels is None else [label == MISSING_CATEGORY for label in labels[1:]]
        )
        if column.bands:
            shown.append(column.place_of(MISSING_CATEGORY))
        features[blank, block] = shown[: len(column.features)]
    return _with_features(data, features)


def completed(data: Dataset, rng: np.random.Generator) -> Dataset:
    """One draw. Its regressions take random weights, so that two draws also differ by the error of those."""
    if not has_gaps(data):
        return data
    features = _features(data)
    gaps = [(block, blank) for _, block, blank in _gaps(data) if not blank.all()]
    for block, blank in gaps:
        features[blank, block] = features[rng.choice(np.flatnonzero(~blank), blank.sum()), block]
    weight = rng.exponential(size=len(features))
    known = _always_recorded(data)
    for block, blank in gaps * (SWEEPS if len(gaps) > 1 or data.horizon > 1 else 1):
        others = np.hstack([np.delete(features, block, axis=1), _neighbours(data, features[:, block]), known])
        groups = [data.action == action for action in np.unique(data.action[blank])]
        if min((group & ~blank).sum() for group in groups) < LEAST_DONORS:
            groups = [np.ones(len(blank), dtype=bool)]
        for group in groups:
            donors = rng.permutation(np.flatnonzero(group & ~blank))[:FITTED_ROWS]
            takers = np.flatnonzero(group & blank)
            chosen = _matched(others[donors], features[donors, block], weight[donors], others[takers], rng)
            features[takers, block] = features[donors[chosen], block]
    return _with_features(data, features)


def _always_recorded(data: Dataset) -> Array:
    actions = (one_hot(each, data.n_actions)[:, 1:20] for each in (data.action, data.recommendation))
    design = [data.randomized, *([] if data.weight is None else [np.log(data.weight)[data.episode]])]
    total = np.add.reduceat(data.reward, data.starts)[data.episode]
    return np.column_stack([*actions, data.reward, total - data.reward, data.t, data.t == 0, *design])


def _neighbours(data: Dataset, values: Array) -> Array:
    """The same column in the rest of the row's group, and a step before and a step after."""
    centred = values - values.mean(axis=0)
    parts = [values[:, :0]]
    if data.group is not None:
        group = data.group[data.episode]
        totals = np.column_stack([np.bincount(group, column) for column in centred.T])
        parts.append((totals[group] - centred) / np.bincount(group)[group, None])
    if data.horizon > 1:
        later = (data.t > 0)[:, None]
        parts += [np.roll(centred, 1, axis=0) * later, np.roll(centred * later, -1, axis=0)]
    return np.hstack(parts)


def _matched(X: Array, y: Array, weight: Array, takers: Array, rng: np.random.Generator) -> Array:
    """For each taker, one of the donors whose predictions lie nearest."""
    centre = X.mean(axis=0)
    spread = X.std(axis=0) + 1e-300
    y = y - y.mean(axis=0)
    links = np.abs((X - centre).T @ y).max(axis=1) / spread * (np.ptp(X, axis=0) > 0)
    kept = np.argsort(-links, kind="stable")[: min(MAX_PREDICTORS, len(X) // 5 + 1, np.count_nonzero(links))]
    X, takers = ((each[:, kept] - centre[kept]) / spread[kept] for each in (X, takers))
    slopes = np.linalg.solve((X.T * weight) @ X + np.eye(len(kept)), (X.T * weight) @ y)
    if not slopes.any():
        return rng.integers(len(X), size=len(takers))
    slopes = slopes @ np.linalg.svd(X @ slopes, full_matrices=False)[2][:MAX_DIRECTIONS].T
    jitter = 1e-3 * (X @ slopes).std()  # Among equal predictions, any donor is as likely.
    predicted = [each @ slopes + jitter * rng.standard_normal((len(each), slopes.shape[1])) for each in (X, takers)]
    nearest = np.reshape(KDTree(predicted[0]).query(predicted[1], min(DONORS, len(X)))[1], (len(takers), -1))
    return nearest[np.arange(len(takers)), rng.integers(nearest.shape[1], size=len(takers))]
