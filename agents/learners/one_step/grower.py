"""Trees for one rule: the best at a price for overriding, and the best part of one that fits a budget."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cache, partial

import numpy as np

from agents.core.inputs import Rows
from agents.learners.one_step.rule import GainRule, Weighed
from agents.learners.trees.questions import questions_by_column, tree_inputs
from agents.learners.trees.search import best_tree
from agents.learners.trees.tree import FOLLOW, Tree
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, one_hot


class Grower:
    """Trees for one rule's rows."""

    def __init__(
        self, rule: GainRule, rows: Rows, weighed: Weighed, weight: Array, schema: Schema, use_z: bool, depth: int
    ) -> None:
        count, self.weight, self.depth, self.reads_advice = len(schema.labels), weight, depth, rule.reads_advice
        self.advice = rule.advice(rows)
        self.overrides = 1 - one_hot(self.advice, count)
        self.inputs = tree_inputs(replace(rows, advice=self.advice), count)
        largest = np.abs(weighed.gain).max()
        self.worth = np.maximum(weighed.worth, -10 * largest) * self.overrides
        self.actions = np.flatnonzero(rule.model.possible.any(axis=0)).tolist()
        self.questions = cache(
            partial(questions_by_column, schema, self.inputs, use_recommendation=rule.reads_advice, use_z=use_z)
        )

    def tree(self, price: float) -> Tree:
        """The best one, if each override costs this much more."""
        scores, options = ((self.worth - price * self.overrides) * self.weight[:, None])[:, self.actions], self.actions
        if self.reads_advice:
            scores, options = np.column_stack([np.zeros(len(scores)), scores]), [FOLLOW, *options]
        return best_tree(scores, self.inputs, self.questions, options, self.depth)

    def _by_leaf(self, tree: Tree, table: Array) -> Array:
        orders = tree(self.inputs)
        own = table[np.arange(len(table)), np.where(orders == FOLLOW, self.advice, orders)]
        return np.bincount(tree.leaf(self.inputs), own * self.weight, len(tree.leaves())) / self.weight.sum()

    def total(self, tree: Tree) -> float:
        return float(self._by_leaf(tree, self.worth).sum())

    def within(self, tree: Tree, share: float) -> Tree:
        """With the best set of its leaves that fits the budget. The others follow the advice."""
        sets = np.array(list(itertools.product((0, 1), repeat=len(tree.leaves()))))
        worth = np.where(
            sets @ self._by_leaf(tree, self.overrides) <= share, sets @ self._by_leaf(tree, self.worth), -1
        )
        return tree.with_leaves(np.where(sets[worth.argmax()], tree.leaves(), FOLLOW).tolist())
