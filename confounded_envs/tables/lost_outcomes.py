"""Rows with no outcome are left out. These are the weights by which like rows stand in for them."""

from __future__ import annotations

import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression

from confounded_envs.data.schema import FEATURE_ROLES, Intake, Schema
from confounded_envs.support import Array, listing
from confounded_envs.tables.encode_features import encode_features
from confounded_envs.tables.episodes import Order
from confounded_envs.tables.parse_columns import Parser
from confounded_envs.tables.parse_numbers import distinct
from confounded_envs.tables.read_rows import TableRows
from confounded_envs.tables.spelling import find_labels

LEAST_LOST = 10
LOST_PER_COLUMN = 5
LEVEL = 0.05  # Needless weights cost only a little precision.
CROSSED_LEVEL = 0.001  # Losses that are merely curved in a column can pass for a mild crossing.
LEAST_KEPT = 0.05  # So that no row stands for more than 20.


def weigh_for_losses(parser: Parser, schema: Schema, rows: TableRows, kept: Order) -> tuple[Intake, Array | None]:
    """The counts of lost outcomes, and each kept episode's weight: the user's own, times what it stands in for."""
    count = len(parser.table.frame)
    weight = None
    if rows.weight is not None:
        weight = kept.per_episode(parser.table, rows.weight, f"the weight {schema.weight!r}")
    if not rows.no_outcome.any():
        return Intake(count, (0,) * len(schema.labels)), weight

    everyone = rows.in_order(rows.eligible)
    places, cells = distinct(parser.labelled(schema.action).iloc[everyone.rows])
    action = find_labels(cells, schema.labels)[places]
    lost = rows.no_outcome[everyone.rows]
    standing_for, evenness = _weights(lost, _design(parser, schema, everyone, rows.randomized), action)
    counts = np.bincount(action[lost & (action >= 0)], minlength=len(schema.labels))
    intake = Intake(count, tuple(counts.tolist()), evenness)
    if standing_for is None:
        return intake, weight

    taken = np.unique(action[action >= 0])[:10]
    shares = [f"{lost[action == each].mean():.0%} under {listing([schema.labels[each]])}" for each in taken]
    parser.notes.append(f"the outcome is missing for {', '.join(shares)}, so like rows were weighted up")
    by_row = np.ones(count)
    by_row[everyone.rows] = standing_for
    standing_in = np.multiply.reduceat(by_row[kept.rows], np.flatnonzero(kept.first))
    return intake, standing_in if weight is None else standing_in * weight


def _design(parser: Parser, schema: Schema, order: Order, randomized: Array) -> Array:
    """All that is recorded of these rows besides the action."""
    roles = [role for role in FEATURE_ROLES if role != "o0"]
    with parser.without_notes():
        design = [x.values for role in roles for x in encode_features(parser, getattr(schema, role), role, order)]
    if schema.recommendation:
        places = distinct(parser.labelled(schema.recommendation).iloc[order.rows])[0]
        design.append(places == np.arange(min(places.max(), len(schema.labels)))[:, None])
    return np.vstack([*design, randomized[order.rows]], dtype=float).T


def _weights(lost: Array, design: Array, action: Array) -> tuple[Array | None, float]:
    """From a logistic model of which rows are ``lost``, or ``None`` if that seems chance; and ``Intake.evenness``."""
    if not LEAST_LOST <= lost.sum() <= len(lost) - LEAST_LOST:
        return None, 1.0
    design = design[:, np.ptp(design, axis=0) > 0]
    design = ((design - design.mean(axis=0)) / design.std(axis=0)).clip(-4, 4)
    links = np.abs((lost - lost.mean()) @ design)
    columns = design.shape[1]
    every_column = design
    design = design[:, np.argsort(-links, kind="stable")[: lost.sum() // LOST_PER_COLUMN]]
    taken = action[:, None] == np.unique(action)[1:]
    without, whole = (_chances_of_keeping(X, lost) for X in (design, np.hstack([design, taken])))
    fits = [np.log(np.where(lost, 1 - kept, kept)).sum() for kept in (1 - lost.mean(), without, whole)]
    evenness = stats.chi2.sf(2 * (fits[2] - fits[1]), max(taken.shape[1], 1))
    predicted = stats.chi2.sf(2 * (fits[2] - fits[0]), max(design.shape[1] + taken.shape[1], 1))
    strongest = 2 * columns * stats.norm.sf(links.max(initial=0) / np.sqrt(lost.sum() * (1 - lost.mean())))
    is_shown = min(evenness, predicted, strongest if columns else 1) < LEVEL / 3
    crossed, crossed_level = _strongest_crossing(lost, whole, every_column, taken)
    if crossed_level < CROSSED_LEVEL:
        whole = _chances_of_keeping(np.column_stack([design, taken, crossed]), lost)
        return 1 / np.maximum(whole, LEAST_KEPT), min(float(evenness), crossed_level)
    return (1 / np.maximum(whole, LEAST_KEPT) if is_shown else None), float(evenness)


def _strongest_crossing(lost: Array, kept: Array, design: Array, taken: Array) -> tuple[Array, float]:
    """The product of an action and a column that best predicts the losses, and its p-value among all of them.

    Each action may lose as many as any other, and yet lose other kinds of case.
    """
    if not design.size or not taken.size:
        return np.zeros(len(lost)), 1.0
    actions = taken - taken.mean(axis=0)
    variances = (actions**2 * (kept * (1 - kept))[:, None]).T @ design**2
    scores = np.abs((actions * (lost - 1 + kept)[:, None]).T @ design) / np.sqrt(variances + 1)
    action, column = np.unravel_index(scores.argmax(), scores.shape)
    return actions[:, action] * design[:, column], float(min(2 * scores.size * stats.norm.sf(scores.max()), 1))


def _chances_of_keeping(X: Array, lost: Array) -> Array:
    if not X.shape[1]:
        return np.full(len(lost), 1 - lost.mean())
    return LogisticRegression(C=10, max_iter=500).fit(X, lost).predict_proba(X)[:, 0].clip(1e-12, 1 - 1e-12)
