"""The policy: a proposal, where the log bars it from overriding, and the limits that a team puts on it.

See "Limits" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.cases import Cases
from agents.core.saving import saveable
from agents.core.tree import Tree, ordered
from agents.default.budget import Cap, overriding
from agents.default.trees.questions import tree_inputs
from agents.encoding.encoding import Encoding, encoded
from agents.identification.support import Support
from agents.models.proposal import Proposal, Weighed
from confounded_envs import History
from confounded_envs.support import Array, one_hot


@saveable
@dataclass(frozen=True)
class Decision:
    """A ``tree`` replaces the rule. Otherwise an override must pass the ``cap``, and be ``kept[advice, action]``.

    Either way it stays within the ``support``, and within what each case allows. ``override_cost`` is charged here for
    a proposal that does not count it. Advice of an action that is too ``rare`` to judge is followed.
    The rule reads the cases through the ``encoding``. The tree and the support read them as they are.
    """

    rule: Proposal
    tree: Tree | None = None
    cap: Cap | None = None
    kept: Array | None = None
    support: Support | None = None
    override_cost: float = 0.0
    rare: Array | None = None
    encoding: Encoding | None = None

    def text(self, labels: list[str]) -> str:
        """The tree, in words."""
        assert self.tree is not None
        rare = [] if self.rare is None else [labels[action] for action in np.flatnonzero(self.rare)]
        exception = f"\nbut if the advice is {' or '.join(rare)}: follow the advice" if rare else ""
        return self.tree.text(labels) + exception

    def inflated(self, factor: float) -> Decision:
        return replace(self, rule=self.rule.inflated(factor))

    def with_caution(self, caution: float) -> Decision:
        return replace(self, rule=self.rule.with_caution(caution))

    def following(self, n_actions: int) -> Decision:
        """With the same gains, and no override."""
        return replace(self, tree=self.tree and Tree(), kept=np.eye(n_actions, dtype=bool))

    def tree_inputs(self, cases: Cases, n_actions: int) -> Array:
        return tree_inputs(replace(cases.rows, advice=self.rule.base(cases.rows.advice)), cases.t, n_actions)

    def _barred(self, cases: Cases, n_actions: int) -> Array:
        """(cases, actions). The log need not show the advice, but a case must allow it."""
        barred = np.zeros((len(cases.rows), n_actions), dtype=bool)
        if self.support:
            barred = self.support.untried(cases.rows, cases.t)
            if self.rule.reads_advice:
                barred[np.arange(len(barred)), cases.rows.advice] = False
        if self.rare is not None:
            unjudged = self.rare[cases.rows.advice]
            if cases.allowed is not None:
                unjudged &= cases.allowed[np.arange(len(barred)), cases.rows.advice]
            barred[unjudged] = one_hot(cases.rows.advice[unjudged], n_actions) == 0
        return barred if cases.allowed is None else barred | ~cases.allowed

    def proposed(self, cases: Cases) -> Weighed:
        """By the rule alone."""
        return self.rule.weigh(cases if self.encoding is None else cases.once(encoded, self.encoding))

    def weigh(self, cases: Cases) -> Weighed:
        weighed = self.proposed(cases)
        if self.override_cost:
            paid = self.override_cost * (1 - one_hot(cases.rows.advice, weighed.gain.shape[1]))
            weighed = replace(weighed, gain=weighed.gain - paid, worth=weighed.worth - paid)
        return weighed.without(self._barred(cases, weighed.gain.shape[1]))

    def __call__(self, cases: Cases) -> Array:
        """Actions or, where a budget must split equal cases, probabilities."""
        advice = self.rule.base(cases.rows.advice)
        each = np.arange(len(advice))
        if self.tree is not None:
            count = self.support.n_actions if self.support else self.proposed(cases).gain.shape[1]
            orders = ordered(self.tree(self.tree_inputs(cases, count)), advice, count)
            barred = self._barred(cases, count)
            orders = np.where(barred[each, orders], advice, orders)
            if not barred[each, orders].any():
                return orders
            other = self.tree.fallback(barred) if self.tree.fallbacks else self.weigh(cases).alternative(advice).action
            return np.where(barred[each, orders], other, orders)
        weighed = self.weigh(cases)
        best, _, worth = weighed.alternative(advice)
        forced = np.zeros(len(advice), dtype=bool) if cases.allowed is None else ~cases.allowed[each, advice]
        other = best if self.kept is None else np.where(self.kept[advice, best] | forced, best, advice)
        if self.cap is None:
            return np.where(worth > weighed.worth[each, advice], other, advice)
        chance = np.where(forced, 1, self.cap(worth))
        count = weighed.gain.shape[1]
        return overriding(advice, other, chance, count) if self.cap.at_price else np.where(chance, other, advice)

    def act(self, history: History) -> Array:
        return self(Cases(history))

    def chances(self, cases: Cases) -> Array:
        """(cases, actions)."""
        assert self.support is not None
        answer = cases.once(_answer, self)
        return answer if answer.ndim == 2 else one_hot(answer, self.support.n_actions)

    @property
    def is_pooled(self) -> bool:
        return not self.rule.reads_past


def _answer(cases: Cases, decision: Decision) -> Array:
    return decision(cases)
