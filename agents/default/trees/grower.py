"""Trees for one rule: the best at a price for overriding, and the best part of one that fits a budget.

See "Limits" in docs/method.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.core.tree import FOLLOW, HIGHER, LOWER, Question, Tree, ordered
from agents.default.trees.search import best_tree
from agents.models.proposal import Weighed
from confounded_envs.support import Array, one_hot

UNSAID = 0.1  # What it costs that a leaf orders a barred action, as a share of what a wrong action costs.


def orders_for(weighed: Weighed, reads_advice: bool, are_doses: bool) -> list[int]:
    """What a leaf may say."""
    actions: list[int] = np.flatnonzero(np.isfinite(weighed.worth).any(axis=0)).tolist()
    if not reads_advice:
        return actions
    return [FOLLOW, *actions, LOWER, HIGHER] if are_doses else [FOLLOW, *actions]


def _naming_what_is_done(worth: Array, is_open: Array, base: Array) -> Array:
    """With no advice to follow, a barred order earns a little less than the base or else the worst open action."""
    shortfall = np.where(is_open, np.where(is_open, worth, worth.min()).max(axis=1, keepdims=True) - worth, 0)
    own = np.arange(len(base)), base
    instead = np.where(is_open[own], shortfall[own], shortfall.max(axis=1))
    return -np.where(is_open, shortfall, instead[:, None] + UNSAID * (shortfall.max(axis=1).mean() or 1.0))


@dataclass
class Grower:
    inputs: Array
    advice: Array
    weighed: Weighed
    weight: Array
    questions: Callable[[int], list[list[Question]]]
    orders: list[int]
    depth: int
    min_leaf: int

    def __post_init__(self) -> None:
        self.overrides = 1 - one_hot(self.advice, self.weighed.worth.shape[1])
        worth = np.maximum(self.weighed.worth, -10 * np.abs(self.weighed.gain).max())
        # Where an action is barred, a leaf that orders it follows the advice.
        self.worth = np.where(np.isfinite(self.weighed.worth), worth, 0) * self.overrides
        is_open = np.isfinite(self.weighed.worth)
        if FOLLOW not in self.orders and not is_open[:, self.orders].all():
            self.worth = _naming_what_is_done(worth, is_open, self.advice)

    def tree(self, price: float) -> Tree:
        """The best one, if each override costs this much more."""
        net = (self.worth - price * self.overrides) * self.weight[:, None]
        scores = np.column_stack([self._under(order, net) for order in self.orders])
        return best_tree(scores, self.inputs, self.questions, self.orders, self.depth, self.min_leaf)

    def _under(self, orders: Array | int, table: Array) -> Array:
        return table[np.arange(len(table)), ordered(orders, self.advice, table.shape[1])]

    def _by_leaf(self, tree: Tree, table: Array) -> Array:
        own = self._under(tree(self.inputs), table)
        return np.bincount(tree.leaf(self.inputs), own * self.weight, len(tree.leaves())) / self.weight.sum()

    def total(self, tree: Tree) -> float:
        return float(self._by_leaf(tree, self.worth).sum())

    def within(self, tree: Tree, share: float) -> Tree:
        """With the best set of its leaves that fits the budget. The others follow the advice."""
        sets = np.array(list(itertools.product((0, 1), repeat=len(tree.leaves()))))
        affordable = sets @ self._by_leaf(tree, self.overrides) <= share
        worth = np.where(affordable, sets @ self._by_leaf(tree, self.worth), -1)
        return tree.with_leaves(np.where(sets[worth.argmax()], tree.leaves(), FOLLOW).tolist())
