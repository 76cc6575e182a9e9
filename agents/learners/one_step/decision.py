"""The policy for one step: a rule, and the limits that a team puts on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.costs import Costs
from agents.core.inputs import Rows
from agents.core.saving import saveable
from agents.evaluation.overrides import established_kinds
from agents.identification.scores import ByAdvice, Model
from agents.learners.one_step.budget import Cap, affordable_share, overriding
from agents.learners.one_step.grower import Grower
from agents.learners.one_step.rule import GainRule
from agents.learners.trees.questions import tree_inputs
from agents.learners.trees.tree import FOLLOW, Tree
from agents.regression.sample import sample_of, subsample
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot

PRICE_STEPS = (1.0, 0.5, 1.5, 0.0)  # Multiples of the unrestricted rule's price, at which trees are tried for a budget.


@dataclass(frozen=True)
class Limits:
    """The arguments of :class:`SuperAgent` that shape a decision."""

    reads_advice: bool
    use_z: bool
    costs: Costs
    depth: int | None = None
    budget: float | None = None


@saveable
@dataclass(frozen=True)
class Decision:
    """A ``tree`` replaces the rule. Otherwise an override must pass the ``cap``, and be ``kept[advice, action]``."""

    rule: GainRule
    tree: Tree | None = None
    cap: Cap | None = None
    kept: Array | None = None

    @classmethod
    def fit(cls, model: Model, data: Dataset, limits: Limits) -> Decision:
        rule = GainRule.fit(model, data, limits.costs, limits.reads_advice, limits.use_z)
        if limits.depth is None and limits.budget is None:
            return cls(rule)
        index = subsample(data, np.random.default_rng(0))
        index = index[data.advised[index]] if limits.reads_advice else index
        rows, sample = Rows.of(data, index), sample_of(data, index)
        weighed, cap, share = rule.weigh(rows), None, 1.0
        if limits.budget is not None:
            share = affordable_share(limits.budget, sample)
            cap = Cap.fit(weighed.alternative(rows.advice).worth, sample.weight, share) if share else Cap(np.inf, 0.0)
        if limits.depth is None:
            return cls(rule, cap=cap)
        grower = Grower(rule, rows, weighed, sample.weight, data.schema, limits.use_z, limits.depth)
        if cap is None or not share:
            return cls(rule, tree=grower.tree(0.0) if share else Tree())
        trees = [grower.within(grower.tree(price), share) for price in {step * cap.price for step in PRICE_STEPS}]
        return cls(rule, tree=max(trees, key=grower.total))

    @property
    def n_actions(self) -> int:
        return len(self.rule.model.possible)

    def __call__(self, rows: Rows) -> Array:
        """Actions or, where a budget must split equal cases, probabilities."""
        advice = self.rule.advice(rows)
        if self.tree is not None:
            orders = self.tree(tree_inputs(replace(rows, advice=advice), self.n_actions))
            return np.where(orders == FOLLOW, advice, orders)
        weighed = self.rule.weigh(rows)
        other, _, worth = weighed.alternative(advice)
        if self.kept is not None:
            other = np.where(self.kept[advice, other], other, advice)
        if self.cap is None:
            # An advised action that too few rows show is left too, as no better than a guess.
            return np.where(worth > weighed.worth[np.arange(len(advice)), advice], other, advice)
        chance = self.cap(worth)
        return (
            overriding(advice, other, chance, self.n_actions) if self.cap.at_price else np.where(chance, other, advice)
        )

    def act(self, history: History) -> Array:
        return self(Rows.facing(history))

    def tested(self, data: Dataset, confidence: float) -> Decision:
        """With only the kinds of override that these new rows establish."""
        rows, count = Rows.of(data), self.n_actions

        def kinds(advice: Array) -> Array:
            given = replace(rows, advice=advice, action=advice)
            chosen = self(given)
            chosen = chosen if chosen.ndim == 1 else (chosen - (1 - 1e-9) * one_hot(advice, count)).argmax(axis=1)
            kind = advice * count + chosen if self.tree is None else self.tree.leaf(tree_inputs(given, count))
            return np.where(chosen == advice, -1, kind)

        actions = np.tile(np.arange(count), count) if self.tree is None else np.array(self.tree.leaves())
        found = ByAdvice(kinds, data.recommendation)
        accepted = established_kinds(self.rule.model, data, found, actions, confidence, self.rule.costs)
        if self.tree is None:
            return replace(self, kept=accepted.reshape(count, count))
        return replace(self, tree=self.tree.with_leaves(np.where(accepted, actions, FOLLOW).tolist()))
