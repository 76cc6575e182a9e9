"""A depth and a budget, put on any policy that gives gains. See "Limits" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from agents.core.tree import Tree
from agents.default.budget import RISK, Cap, affordable_share, deployable_share
from agents.default.decision import Decision
from agents.default.trees.exceptions import with_exceptions
from agents.default.trees.grower import Grower, orders_for
from agents.default.trees.questions import are_doses, questions_by_column
from agents.default.trees.search import MAX_DEPTH
from agents.evaluation.intervals import Draws
from agents.models.aim import Aim
from agents.models.evidence import Evidence
from agents.models.proposal import Weighed
from agents.models.tally import Charge, Tally
from agents.regression.sample import sample_of, subsample
from confounded_envs.data.schema import Schema
from confounded_envs.support import Array, check_choice, check_int, check_range

PRICE_STEPS = (1.0, 0.5, 1.5, 0.0)  # Multiples of the unrestricted rule's price, at which trees are tried for a budget.


@dataclass(frozen=True)
class Limits:
    """As :class:`SuperAgent` has them."""

    depth: int | None
    budget: float | None
    rule_columns: Sequence[str] | None
    min_leaf: int

    @classmethod
    def checked(
        cls, depth: int | None, budget: float | None, columns: Sequence[str] | None, min_leaf: int, schema: Schema
    ) -> Limits:
        if depth is not None:
            check_int("depth", depth, 1, MAX_DEPTH)
        if budget is not None:
            check_range("budget", budget, 0, 1)
        check_int("min_leaf", min_leaf, 1)
        columns = [columns] if isinstance(columns, str) else columns
        for name in columns or ():
            check_choice("column in rule_columns", name, [each.name for each in (*schema.state, *schema.z)])
        if depth is None and (columns is not None or min_leaf > 1):
            raise ValueError("rule_columns and min_leaf shape a tree, so they need depth")
        return cls(depth, budget, columns, min_leaf)

    def __bool__(self) -> bool:
        return self.depth is not None or self.budget is not None

    def for_part(self, part: Evidence, whole: Evidence) -> Limits:
        """Its trees' leaves must hold the same share of its rows as the whole's must of theirs."""
        return replace(self, min_leaf=max(self.min_leaf * len(part.data.action) // len(whole.data.action), 1))

    def put_on(self, decision: Decision, evidence: Evidence, aim: Aim, tally: Tally) -> Decision:
        if not self:
            return decision
        data = evidence.data
        index = subsample(data, np.random.default_rng(0))
        index = index[data.advised[index]] if aim.reads_advice else index
        within = cache(self._limiter(decision, evidence, aim, index))
        if self.budget is None:
            return within(None)
        share = affordable_share(self.budget, sample_of(data, index))
        if not evidence.sequential or self.budget == 1:
            return within(share)
        budget = self.budget
        return within(deployable_share(share, lambda share: _spent(within(share), budget, evidence, tally)))

    def _limiter(
        self, decision: Decision, evidence: Evidence, aim: Aim, index: Array
    ) -> Callable[[float | None], Decision]:
        """From the share of these rows that may be overridden, if there is one, to the policy within the depth."""
        data = evidence.data
        cases = evidence.cases
        weight = sample_of(data, index).weight
        whole = decision.weigh(cases)
        advice = decision.rule.base(cases.rows.advice)[index]
        weighed = Weighed(whole.gain[index], whole.worth[index])

        def cap_at(share: float) -> Cap:
            return Cap.fit(weighed.alternative(advice).worth, weight, share) if share else Cap(np.inf, 0.0)

        if self.depth is None:
            return lambda share: replace(decision, cap=None if share is None else cap_at(share))
        inputs = decision.tree_inputs(cases, data.n_actions)[index]
        questions = cache(partial(questions_by_column, evidence, aim, self.rule_columns, inputs))
        orders = orders_for(weighed, aim.reads_advice, are_doses(data.schema.labels))
        grower = Grower(inputs, advice, weighed, weight, questions, orders, self.depth, self.min_leaf)

        def tree_within(share: float | None) -> Tree:
            if share is None:
                return grower.tree(0.0)
            if not share:
                return Tree()
            prices = {step * cap_at(share).price for step in PRICE_STEPS}
            return max((grower.within(grower.tree(price), share) for price in prices), key=grower.total)

        return lambda share: with_exceptions(decision, tree_within(share), evidence)


def _spent(decision: Decision, budget: float, evidence: Evidence, tally: Tally) -> float:
    """An upper bound on the part of the budget that the policy uses where it goes."""
    draws = Draws.of(evidence.data, 1 - 2 * RISK)
    excess = tally(evidence, decision, decision.chances(evidence.cases), Charge(1, -budget))
    allowed = budget * draws.mean(evidence.data.lengths)
    return 1 + (draws.mean(excess) + draws.critical * np.sqrt(draws.variance(excess))) / allowed
