"""The policy: a proposal, where the log bars it from overriding, and the limits that a team puts on it.

See "Limits" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from agents.core.cases import Cases
from agents.core.costs import Costs
from agents.core.rare_actions import supported_in, warn_of_rare_actions
from agents.core.saving import saveable
from agents.core.tree import FOLLOW, Tree, ordered
from agents.default.budget import Cap, affordable_share, overriding
from agents.default.trees.grower import Grower
from agents.default.trees.questions import tree_inputs
from agents.encoding.encoding import Encoding, encoded
from agents.evaluation.overrides import established_kinds
from agents.identification.checks import Check
from agents.identification.scores import ByAdvice, Model
from agents.identification.support import Support
from agents.models.evidence import Evidence, Request
from agents.models.proposal import Candidate, Proposal, Weighed
from agents.regression.sample import sample_of, subsample
from confounded_envs import Dataset, History
from confounded_envs.support import Array, one_hot, warn

PRICE_STEPS = (1.0, 0.5, 1.5, 0.0)  # Multiples of the unrestricted rule's price, at which trees are tried for a budget.


@dataclass(frozen=True)
class Guard:
    """What the way's checks leave open. No override may take a ``weak`` action, or leave the ``support``.

    Where the way is ``refuted``, none is made at all.
    """

    support: Support
    weak: Array
    refuted: list[Check]
    request: Request

    @classmethod
    def fit(cls, evidence: Evidence) -> Guard:
        data = evidence.data
        request = evidence.request
        weak = np.zeros(data.n_actions, dtype=bool)
        refuted = []
        if request.way:
            weak = request.way.scrutiny.weak_actions(evidence.checked)
            refuted = [check for check in request.way.scrutiny.checks(evidence.checked) if check.failed]
        return cls(Support.fit(data, request.way), weak, refuted, request)

    def decision(self, candidate: Candidate, evidence: Evidence) -> Decision:
        """The candidate's proposal, learned from this evidence, within what the checks allow."""
        seen = candidate.view(evidence)
        proposal = candidate.propose(seen)
        barred = (self.weak & candidate.needs_strength) | any(check.bars for check in self.refuted)
        support = self.support.without(barred) if self.request.reads_advice else self.support
        rare = ~self.support.anywhere if self.request.reads_advice else None
        unpaid = 0.0 if proposal.charges_overrides else self.request.costs.override
        return Decision(proposal, support=support, override_cost=unpaid, rare=rare, encoding=seen.seen_through)

    def warn(self, data: Dataset, needs_strength: bool) -> None:
        warn_of_rare_actions(data, [supported_in(data)], unless_advised=self.request.reads_advice)
        if untried := self.support.describe(data):
            warn(f"no overlap: {untried}. The policy never overrides with that action there")
        if needs_strength and self.weak.any() and self.request.way:
            labels = " or ".join(repr(data.schema.labels[action]) for action in np.flatnonzero(self.weak))
            what = self.request.way.scrutiny.weakness
            follows = f"The policy follows the advice wherever it would have overridden with {labels}"
            warn(f"{what}. {follows if self.request.reads_advice else 'Do not rely on the policy'}")
        for check in self.refuted:
            barred = check.bars and self.request.reads_advice
            upshot = "The policy follows the advice" if barred else "No gain can be shown"
            warn(f"{check.name}: {check.message} {upshot}")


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

    def following(self, n_actions: int) -> Decision:
        """With the same gains, and no override."""
        return replace(self, tree=self.tree and Tree(), kept=np.eye(n_actions, dtype=bool))

    def limited(self, evidence: Evidence) -> Decision:
        """Within the request's depth and budget."""
        request = evidence.request
        data = evidence.data
        if not request.has_limits:
            return self
        index = subsample(data, np.random.default_rng(0))
        index = index[data.advised[index]] if request.reads_advice else index
        cases = evidence.cases
        sample = sample_of(data, index)
        whole = self.weigh(cases)
        advice = self.rule.base(cases.rows.advice)[index]
        weighed = Weighed(whole.gain[index], whole.worth[index])
        cap = None
        share = 1.0
        if request.budget is not None:
            share = affordable_share(request.budget, sample)
            cap = Cap.fit(weighed.alternative(advice).worth, sample.weight, share) if share else Cap(np.inf, 0.0)
        if request.depth is None:
            return replace(self, cap=cap)
        grower = Grower(self._tree_inputs(cases, data.n_actions)[index], advice, weighed, sample.weight, evidence)
        if cap is None or not share:
            return replace(self, tree=grower.tree(0.0) if share else Tree())
        trees = [grower.within(grower.tree(price), share) for price in {step * cap.price for step in PRICE_STEPS}]
        return replace(self, tree=max(trees, key=grower.total))

    def _tree_inputs(self, cases: Cases, n_actions: int) -> Array:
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
            orders = ordered(self.tree(self._tree_inputs(cases, count)), advice, count)
            barred = self._barred(cases, count)
            orders = np.where(barred[each, orders], advice, orders)
            if not barred[each, orders].any():
                return orders
            return np.where(barred[each, orders], self.weigh(cases).alternative(advice).action, orders)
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

    def tested(self, model: Model, data: Dataset, confidence: float, costs: Costs) -> Decision:
        """For one step, with only the kinds of override that these new rows establish."""
        history = data.history(0)
        count = data.n_actions

        def kinds(advice: Array) -> Array:
            cases = Cases(replace(history, recommendations=advice[:, None]))
            chosen = (self.chances(cases) - (1 - 1e-9) * one_hot(advice, count)).argmax(axis=1)
            kind = advice * count + chosen if self.tree is None else self.tree.leaf(self._tree_inputs(cases, count))
            return np.where(chosen == advice, -1, kind)

        orders = np.tile(np.arange(count), count) if self.tree is None else np.array(self.tree.leaves())
        actions = ordered(orders[:, None], np.arange(count), count)
        accepted = established_kinds(model, data, ByAdvice(kinds, data.recommendation), actions, confidence, costs)
        if self.tree is None:
            return replace(self, kept=accepted.reshape(count, count))
        return replace(self, tree=self.tree.with_leaves(np.where(accepted, orders, FOLLOW).tolist()))


def _answer(cases: Cases, decision: Decision) -> Array:
    return decision(cases)
