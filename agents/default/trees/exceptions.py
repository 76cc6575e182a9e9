"""Where a rule's own order is barred, and what is taken instead, so that the printed rule is the whole policy.

See "Limits" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.core.tree import FOLLOWING, Tree, ordered
from agents.default.decision import Decision
from agents.identification.support import Support
from agents.models.evidence import Evidence
from confounded_envs import Dataset
from confounded_envs.support import Array


def with_exceptions(decision: Decision, tree: Tree, evidence: Evidence) -> Decision:
    """Those that the log's own cases meet."""
    data = evidence.data
    cases = evidence.cases
    each = np.arange(len(data.action))
    base = decision.rule.base(cases.rows.advice)
    orders = ordered(tree(decision.tree_inputs(cases, data.n_actions)), base, data.n_actions)
    tree = replace(tree, fallbacks=tuple(range(data.n_actions)))
    if np.array_equal(replace(decision, tree=tree)(cases), orders):
        return replace(decision, tree=tree)

    worth = decision.weigh(cases).worth
    is_stuck = ~np.isfinite(worth[each, orders]) & ~np.isfinite(worth[each, base])
    tree = replace(tree, fallbacks=_best_first(worth[is_stuck]))
    taken = replace(decision, tree=tree)(cases)
    changed = taken != orders
    if decision.rare is not None:  # ``Decision.text`` has that exception.
        changed &= ~decision.rare[cases.rows.advice]
    kept_base = changed & (taken == base)
    fallbacks = [action for action in tree.fallbacks if (changed & ~kept_base & (taken == action)).any()]
    has_adviser = decision.rule.reads_advice and np.ptp(base) > 0
    if not has_adviser:
        fallbacks = [*np.unique(base[kept_base]).tolist(), *fallbacks]
    labels = data.schema.labels
    places = np.array([[*fallbacks, action].index(action) for action in range(data.n_actions)])
    lines = []
    for action, holds, words in _bars(decision.support, data):
        is_wanted = (orders == action) | (places[action] < places[taken]) & ~kept_base
        if (changed & holds & is_wanted).any():
            lines.append(f"but do not take {labels[action]} {words}")
    if lines:
        instead = [FOLLOWING] * bool(has_adviser) + [f"take {labels[action]}" for action in fallbacks]
        lines.append(f"in its place: {', or else '.join(instead)}")
    return replace(decision, tree=replace(tree, exceptions=tuple(lines)))


def _best_first(worth: Array) -> tuple[int, ...]:
    """The actions, by how far each falls short of the best on average, where it is one of several that are open."""
    is_open = np.isfinite(worth)
    counted = is_open & (is_open.sum(axis=1, keepdims=True) > 1)
    best = np.where(is_open.any(axis=1), worth.max(axis=1), 0)
    shortfall = np.where(counted, best[:, None] - worth, 0).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
    return tuple(np.lexsort((shortfall, ~counted.any(axis=0))).tolist())


def _bars(support: Support | None, data: Dataset) -> Iterator[tuple[int, Array | bool, str]]:
    """Each action that is barred somewhere, the rows in which it is, and why."""
    if support is not None:
        for box in support.boxes:
            yield box.action, box.holds_in(data), f"where {box.in_words(data.schema)}, as it was never tried there"
        for action in np.flatnonzero(~support.anywhere).tolist():
            yield action, True, "as an override, as its effect is unknown"
    if data.allowed is not None:
        columns = dict(data.schema.allowed)
        for action, label in enumerate(data.schema.labels):
            who = f"{columns[label]} does not allow it" if label in columns else "it is not allowed"
            yield action, ~data.allowed[:, action], f"where {who}"
