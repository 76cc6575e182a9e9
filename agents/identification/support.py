"""Where the log never tried an action.

A model's chances cannot show that: they are smooth, and never 0. So a small tree looks for boxes of states with no such
row on half of the log, and the other half must confirm each one.

See "Checks" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from agents.core.inputs import Rows
from agents.core.rare_actions import strays, supported_in
from agents.core.saving import saveable
from agents.identification.way import Way
from agents.regression.sample import subsample
from confounded_envs import Dataset
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array

MAX_ACTIONS = 12
MAX_COLUMNS = 200
LEAST_ROWS = 15  # In a box, in each half.
#: A box is empty beyond chance if it would have held this many such rows, at the rate just outside it.
MISSED = 12.0
#: An expert's choices thin out smoothly, so a log's box also needs a high rate and some rows, or else many rows.
SHARP_EDGE = 0.3
SHARP_ROWS = 200
MANY_ROWS = 600


@saveable
@dataclass(frozen=True)
class Box:
    """``action`` was never tried where ``low < columns <= high``."""

    action: int
    columns: Array
    low: Array
    high: Array

    def holds(self, X: Array) -> Array:
        return np.asarray(((X[:, self.columns] > self.low) & (X[:, self.columns] <= self.high)).all(axis=1))

    def holds_in(self, data: Dataset) -> Array:
        return self.holds(_columns(Rows.of(data), data.t))

    def in_words(self, schema: Schema) -> str:
        names = [*schema.features("state"), "the step"]
        edges = [
            _in_words(schema, names[column], sign, np.floor(edge) + 1 if column == len(names) - 1 else edge)
            for column, low, high in zip(self.columns, self.low, self.high, strict=True)
            for sign, edge in ((">", low), ("<=", high))
            if np.isfinite(edge)
        ]
        return " and ".join(edges)


@saveable
@dataclass(frozen=True)
class Support:
    """``anywhere`` marks the actions that may be taken at all. Boxes are in the state's features and the step."""

    anywhere: Array
    boxes: list[Box]

    @classmethod
    def fit(cls, data: Dataset, way: Way | None) -> Support:
        anywhere = supported_in(data) & ~strays(data)
        counted = data.lengths.max() > 1 and all(data.categorical)  # Counts show each untried move as it is.
        if data.probability is not None or data.n_actions > MAX_ACTIONS or counted:
            return cls(anywhere, [])
        rng = np.random.default_rng(0)
        rows = rng.permutation(subsample(data, rng))
        X = _columns(Rows.of(data, rows), data.t[rows])
        drawn = way is not None and way.is_unconfounded  # Only a draw then counts as a try.
        boxes = []
        for action in np.flatnonzero(anywhere).tolist():
            tried = (data.action[rows] == action) & (data.randomized[rows] | (not drawn))
            asked = np.ones(len(rows), dtype=bool) if data.allowed is None else data.allowed[rows, action]
            if drawn and data.advised.all():
                asked = asked & (data.recommendation[rows] != action)
            boxes += _empty_boxes(X[asked], tried[asked], action, drawn)
        return cls(anywhere, boxes)

    @property
    def n_actions(self) -> int:
        return len(self.anywhere)

    def without(self, actions: Array) -> Support:
        return replace(self, anywhere=self.anywhere & ~actions)

    def untried(self, rows: Rows, t: Array) -> Array:
        """(rows, actions)."""
        untried = np.tile(~self.anywhere, (len(rows), 1))
        X = _columns(rows, t)
        for box in self.boxes:
            untried[:, box.action] |= box.holds(X)
        return untried

    def describe(self, data: Dataset) -> str:
        """The boxes that matter most, and the stray actions, in the user's words."""
        found = []
        for box in sorted(self.boxes, key=lambda each: -each.holds_in(data).sum())[:3]:
            label = data.schema.labels[box.action]
            share = box.holds_in(data).mean()
            found.append(f"{label!r} was never tried where {box.in_words(data.schema)} ({share:.0%} of the rows)")
        for action in np.flatnonzero(strays(data) & supported_in(data)):
            found.append(f"{data.schema.labels[action]!r} was tried in only {(data.action == action).sum()} rows")
        return "; ".join(found)


def _in_words(schema: Schema, feature: str, sign: str, edge: float) -> str:
    answers = schema.answers(feature)
    return answers[sign == ">"] if answers else f"{feature} {sign} {edge:.4g}"


def _columns(rows: Rows, t: Array) -> Array:
    return np.column_stack([rows.state, t])


def _empty_boxes(X: Array, tried: Array, action: int, drawn: bool) -> list[Box]:
    half = len(X) // 2
    if half < 2 * LEAST_ROWS or not tried[:half].any():
        return []
    links = np.abs((tried - tried.mean()) @ X) / (X.std(axis=0) + 1e-300)
    columns = np.sort(np.argsort(-links, kind="stable")[:MAX_COLUMNS])
    centre = X[:, columns].mean(axis=0)
    scale = X[:, columns].std(axis=0) + 1e-300
    # The Poisson deviance rewards an empty leaf far more than squared error does, and a floor lets it make one.
    search = DecisionTreeRegressor(criterion="poisson", max_depth=3, min_samples_leaf=LEAST_ROWS, random_state=0)
    tree = search.fit((X[:half, columns] - centre) / scale, tried[:half] + 1e-6).tree_

    def beneath(node: int, box: Box, inside: Array) -> list[Box]:
        if tree.children_left[node] < 0:
            return []
        column = int(columns[place := tree.feature[node]])
        cut = centre[place] + scale[place] * tree.threshold[node]
        found = []
        for child, edges in ((tree.children_left[node], (-np.inf, cut)), (tree.children_right[node], (cut, np.inf))):
            own = _narrowed(box, column, *edges)
            if tree.value[child].item() > 2e-6:
                found += beneath(child, own, own.holds(X))
                continue
            own = _trimmed(own, X, tried)
            within = own.holds(X)
            outside = np.flatnonzero(inside & ~within)
            nearest = outside[np.argsort(np.abs(X[outside, column] - cut), kind="stable")[: max(len(outside) // 4, 60)]]
            rate = tried[nearest].mean()
            confirming = within[half:].sum()
            sharp = drawn or within.sum() >= (SHARP_ROWS if rate >= SHARP_EDGE else MANY_ROWS)
            if confirming >= LEAST_ROWS and within.sum() * rate >= MISSED and sharp and not tried[within].any():
                found.append(own)
        return found

    return beneath(0, Box(action, np.empty(0, dtype=np.int64), np.empty(0), np.empty(0)), np.ones(len(X), dtype=bool))


def _narrowed(box: Box, column: int, low: float, high: float) -> Box:
    return Box(box.action, np.append(box.columns, column), np.append(box.low, low), np.append(box.high, high))


def _trimmed(box: Box, X: Array, tried: Array) -> Box:
    """Half of the rows place an edge only roughly. Each moves in past the few tried rows that lie just inside it."""
    low = box.low.copy()
    high = box.high.copy()
    for place, column in enumerate(box.columns):
        within = replace(box, low=low, high=high).holds(X)
        if not (within & tried).any():
            break
        values = X[within, column]
        strays = X[within & tried, column]
        near_low, near_high = np.quantile(values, [0.1, 0.9])
        if np.isfinite(low[place]) and (strays < near_low).any():
            low[place] = strays[strays < near_low].max()
        if np.isfinite(high[place]) and (strays > near_high).any():
            high[place] = np.nextafter(strays[strays > near_high].min(), -np.inf)
    return replace(box, low=low, high=high)
