"""What else one step's scores say: simpler policies, budgets, each case's gain, and the room for doubt."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from scipy import optimize

from agents.core.cases import Cases
from agents.core.costs import Costs
from agents.core.errors import NotApplicable
from agents.core.imputation import as_recorded, completed
from agents.core.incumbent import lacks_adviser
from agents.core.inputs import Rows
from agents.default.budget import Cap, overriding
from agents.default.decision import Decision
from agents.evaluation.arms import arm_scores, constant_policy, gains_over
from agents.evaluation.effects import average_effects, improvement_conditions, switching_effects
from agents.evaluation.intervals import Interval, Scored
from agents.evaluation.one_step import FOLDS
from agents.evaluation.options import Options
from agents.evaluation.overrides import MIN_GROUP
from agents.evaluation.valuation import Valuation
from agents.evaluation.valuing import Valuer
from agents.identification.catalogue import allowed_ways
from agents.identification.scores import ByAdvice, Choices, Scores
from agents.models.one_step.gain_rule import GainRule
from agents.regression.sample import sample_of, subsample
from agents.regression.sparse.column_basis import ColumnBasis
from agents.regression.sparse.views import View, starting_pool
from agents.regression.sparse_q import SparseQ
from agents.reports.findings import Fifth, Findings, Leaf, Reliance, Sensitivity, Tailoring
from agents.reports.reasons import decision_of, leaf_gains, reliances
from confounded_envs import Dataset
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array, progress

POLICY = "this policy"
COMMON = "ignoring the advice"
UNRESTRICTED = "unrestricted policy"
ENTRY_NAMES = {"common": COMMON, "unrestricted": UNRESTRICTED, "policy": POLICY}
SHARES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
MAX_BOUND = 100.0
MAX_EFFECT_ACTIONS = 8
# Places in an Override.
GAIN = 1
WORTH = 2
Part = TypeVar("Part")
Report = TypeVar("Report", bound=Findings)


def attempt(name: str, part: Callable[[], Part], left_out: dict[str, str]) -> Part | None:
    """A part that these data cannot support is listed, with the cause."""
    try:
        return part()
    except NotApplicable as error:
        left_out[name] = str(error)
        return None


class Analyses:
    def __init__(self, valuation: Valuation, gain: Interval, options: Options) -> None:
        assert valuation.cross_fit is not None
        self.valuer, self.policies, self.choices = valuation.cross_fit
        self.way = valuation.way
        self.scored = valuation.policy
        self.gain = gain
        self.options = options
        self.data = self.valuer.data
        self.scores = self.valuer.scores
        self.policy = self.choices["policy"]
        self.folds = self.scores.per_split
        #: The fold that holds each row out, in the first split.
        self.owner = np.argmax([fold.held_out for fold in self.scores.folds[: self.folds]], axis=0)

    def added_to(self, found: Report, whole: Dataset) -> Report:
        has_adviser = not lacks_adviser(found.data)
        has_advice = bool(self.data.advised.any())
        are_few = self.data.n_actions <= MAX_EFFECT_ACTIONS
        is_trial = bool(self.data.randomized.all())
        gross = self.valuer.without_costs()
        comparisons, naive = self.comparisons()

        def part(name: str, analysis: Callable[[], Part], applies: bool = True) -> Part | None:
            return attempt(name, analysis, found.left_out) if applies else None

        return replace(
            found,
            comparisons=comparisons,
            naive=naive,
            tailoring=self.tailoring() if is_trial else None,
            conditions=part("conditions", partial(improvement_conditions, self.scores), has_adviser) or {},
            sensitivity=self.sensitivity(),
            leak=self.leak(),
            leaves=part("leaves' gains", partial(self.leaves, found), bool(found.leaves)) or found.leaves,
            reliances=part("columns' parts", partial(self.reliances, found), not self.way.gives_bounds) or [],
            survival=part("survival", self.survival) or {},
            effects=part("effects", partial(switching_effects, gross), are_few and has_adviser) or {},
            average_effects=part("average effects", partial(average_effects, gross), are_few or is_trial) or {},
            budget_curve=part("budget curve", self.budget_curve, has_advice) or {},
            fifths=part("fifths", self.fifths, has_advice) or [],
            other_ways=self.other_ways(whole) if has_advice else {},
        )

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.options.seed)

    @cached_property
    def _arms(self) -> dict[int, Scored]:
        return arm_scores(self.valuer)

    @property
    def _best_arm(self) -> int | None:
        return max(self._arms, key=lambda action: self.valuer.draws.mean(self._arms[action].lower), default=None)

    def tailoring(self) -> Tailoring | None:
        """The best arm is the best on these rows, so this understates what tailoring adds."""
        if (best := self._best_arm) is None:
            return None
        added = replace(self.scored, tests=1.0).less(self._arms[best])
        return Tailoring(self.data.schema.labels[best], self.valuer.draws.gain(added))

    @property
    def _unflattered(self) -> list[PolicyLike]:
        """For each fold, a policy that has not seen its rows."""
        return self.policies.get("refits", self.policies["policy"])

    def leaves(self, found: Findings) -> list[Leaf]:
        decision = decision_of(found.agent)
        assert decision is not None
        gains = [self.gain] if len(found.leaves) == 1 else leaf_gains(decision, self._unflattered, self.valuer)
        return [replace(leaf, gain=gain) for leaf, gain in zip(found.leaves, gains, strict=True)]

    def reliances(self, found: Findings) -> list[Reliance]:
        return reliances(found.agent, self._unflattered[: self.folds], self.owner, self.valuer)

    def comparisons(self) -> tuple[dict[str, Interval], dict[str, float]]:
        """The gains of the best constant action and of each entry, and what a plain regression claims for them."""
        data = self.data
        valuer = self.valuer
        gains = {}
        tables = {}
        if (best := self._best_arm) is not None:
            name = f"always {data.schema.labels[best]}"
            gains[name] = valuer.draws.gain(gains_over(valuer.following, self._arms, valuer.draws)[best])
            tables[name] = constant_policy(best, data).logged
        for entry, name in ENTRY_NAMES.items():
            if choices := self.choices.get(entry):
                gains[name] = valuer.gain(choices)
                tables[name] = valuer.chosen(choices)
        gains[POLICY] = self.gain
        return gains, self._naive(tables)

    def _naive(self, tables: dict[str, Array]) -> dict[str, float]:
        data = self.data
        rng = np.random.default_rng(0)
        logged = np.flatnonzero(~data.randomized)
        if len(logged) < len(data) / 10:
            return {}
        index = rng.permutation(logged)[: len(subsample(data, rng))]
        rows = Rows.of(data, index)
        basis = ColumnBasis.fit(rows.columns, coded=rows.coded)
        view = View.plain(basis.with_constant(rows.columns), data.n_actions)
        values = SparseQ.fit(data, data.reward, lambda _: view, starting_pool, index, index).values(view)
        if self.valuer.costs:
            values = values - self.valuer.costs.given(rows.advice)
        gains = values - values[np.arange(len(rows)), rows.advice, None]
        weight = sample_of(data, index).weight
        claimed = {name: (table[index] * gains).sum(axis=1) for name, table in tables.items()}
        return {name: float(np.average(each, weights=weight)) for name, each in claimed.items()}

    @cached_property
    def _alternatives(self) -> list[ByAdvice]:
        """For each fold, each row's best override, its predicted gain and its worth."""
        data = self.data
        history = as_recorded(self.data).history(0)

        def alternatives(decision: Decision, advice: Array) -> Array:
            cases = Cases(replace(history, recommendations=advice[:, None]))
            return np.column_stack(decision.weigh(cases).alternative(advice))

        found = []
        for fold, policy in zip(self.scores.folds, self.policies["policy"], strict=True):
            if not (isinstance(policy, Decision) and policy.rule.reads_advice):
                costs = self.valuer.costs or Costs.of(data.schema.labels, None, 0.0)
                policy = Decision(GainRule.fit(fold.model, data.select(~fold.held_out), costs))
            found.append(ByAdvice(partial(alternatives, policy), data.recommendation))
        return found

    def budget_curve(self) -> dict[float, Interval]:
        data = self.data
        advised = self.data.advised

        def capped(own: ByAdvice, share: float) -> Choices:
            worth = own.logged[:, WORTH][advised]
            cap = Cap.fit(worth, self.valuer.draws.weight[advised], share, floor=-np.inf)

            def chances(advice: Array) -> Array:
                other, _, worth = own.at(advice).T
                return overriding(advice, other, cap(worth), data.n_actions)

            return Choices(chances, data.recommendation)

        return {share: self.valuer.gain([capped(own, share) for own in self._alternatives]) for share in SHARES}

    def fifths(self) -> list[Fifth]:
        """Fewer, where many rows share one prediction."""
        data = self.data
        valuer = self.valuer
        each = self._alternatives
        edges = [np.quantile(own.logged[:, GAIN][data.advised], [0.2, 0.4, 0.6, 0.8]) for own in each]

        def taken(own: ByAdvice, cuts: Array, fifth: int, advice: Array) -> Array:
            other, gain, _ = own.at(advice).T
            return np.where(np.searchsorted(cuts, gain) == fifth, other, advice)

        found = []
        for fifth in range(5):
            policies = [Choices.taking(partial(taken, *pair, fifth), data) for pair in zip(each, edges, strict=True)]
            inside = [1 - policy.logged[np.arange(len(data)), data.recommendation] for policy in policies]
            share = valuer.held_out(inside)
            if (share * data.advised).sum() >= MIN_GROUP:
                parts = [mask * own.logged[:, GAIN] for mask, own in zip(inside, each, strict=True)]
                predicted = valuer.held_out(parts)
                mean = valuer.draws.mean(predicted * valuer.known) / valuer.draws.mean(share * valuer.known)
                found.append(Fifth(mean, valuer.gain_among(policies, share)))
        return found

    def sensitivity(self) -> Sensitivity | None:
        model = self.way.sensitivity_model(self.scores)
        if model is None:
            return None

        def at(bound: float) -> tuple[float, float, Interval]:
            valuer = Valuer.of(model.scores_at(bound), self.options.level, self.valuer.costs)
            gains = valuer.gains(self.policy)
            return *valuer.draws.bounds(gains), valuer.draws.gain(gains)

        turns_at: float | None = 1.0
        if at(1.0)[2].low > 0:
            survives = at(MAX_BOUND)[2].low > 0
            turns_at = None if survives else optimize.brentq(lambda g: at(g)[2].low, 1, MAX_BOUND, xtol=1e-3)
        widest = max(1.5 * model.bound, 1.5 * (turns_at or MAX_BOUND / 1.5), 3)
        bounds = sorted({model.bound, *(float(f"{bound:.2g}") for bound in np.geomspace(1, widest, 8))})
        return Sensitivity({bound: at(bound) for bound in bounds}, turns_at, model.columns)

    def leak(self) -> dict[str, float]:
        """Left out where it passes the reward's own spread: an even effect then says nothing of an uneven one."""
        gain = self.gain
        if gain.low <= 0 <= gain.high:
            return {}
        room = gain.low if gain.low > 0 else gain.high
        slopes = self.way.leak_slopes(self.scores, self.policy)
        spread = self.data.reward.std()
        found = {name: float(room / slope) for name, slope in slopes.items() if abs(room) < abs(slope) * spread}
        return dict(sorted(found.items(), key=lambda item: abs(item[1])))

    def survival(self) -> dict[float, tuple[Interval, Interval]]:
        """Surviving to each time is valued as a reward of its own, with each row's held-out policy."""
        data = self.data
        until = self.data.schema.until
        if data.survival is None or until is None:
            return {}
        policy = Choices(partial(_mixed, self.policy[: self.folds], self.owner), data.recommendation)
        found = {}
        for point, alive in enumerate(data.survival.T, start=1):
            progress(f"valuing survival: {point} of {data.survival.shape[1]}")
            scores = Scores.cross_fit(self.way.fit, data.replace(reward=alive), 2, 1, self.rng)
            valuer = Valuer.of(scores, self.options.level)
            value = valuer.draws.value
            found[until * point / data.survival.shape[1]] = value(valuer.following), value(valuer.scored(policy))
        return found

    def other_ways(self, whole: Dataset) -> dict[str, Interval]:
        """Each row keeps a policy that has not seen it. A way that these data do not suit is left out."""
        found = {}
        owner = np.zeros(len(whole), dtype=np.int64)
        owner[self.way.rows_of(whole)] = self.owner
        for way in (way for way in allowed_ways(whole) if way is not self.way):
            progress(f"valuing the policy by {way.name}")
            part = way.prepared(way.part_of(completed(whole, self.rng)))
            own = owner[way.rows_of(whole)]
            copies = [Choices.of(policy, part) for policy in self.policies["policy"][: self.folds]]
            with contextlib.suppress(NotApplicable):
                scores = Scores.cross_fit(way.fit, part, FOLDS, 1, self.rng)
                mixed = Choices(partial(_mixed, copies, own), part.recommendation)
                found[way.name] = Valuer.of(scores, self.options.level, self.valuer.costs).gain(mixed)
        return found


def _mixed(copies: list[Choices], owner: Array, advice: Array) -> Array:
    return np.array([copy.at(advice) for copy in copies])[owner, np.arange(len(owner))]
