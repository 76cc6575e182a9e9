"""The referee: every candidate is refitted on half of the episodes, and judged on the other half.

The advice is the incumbent. Candidates come in order, and each replaces the best so far if it leads by its own number
of standard errors. Where two judges differ, that counts as error. Where they may be wrong by more than any gain that
they show, only a candidate that stays near the log can stand. Each is judged within the depth and the budget, as it
would be saved. For one step, the referee may then set how cautious the winner is.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import TypedDict, TypeVar

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import LEAST_CLUSTERS, assign_folds, clusters
from agents.core.saving import saveable
from agents.core.threads import side_by_side
from agents.default.bars import Bars
from agents.default.decision import Decision
from agents.default.limits import Limits
from agents.default.request import Request
from agents.evaluation.intervals import Draws
from agents.identification.proxies.requirements import all_discrete
from agents.identification.scores import repeats_for
from agents.models.aim import Aim
from agents.models.base import Candidate, Judged, Model
from agents.models.evidence import Evidence
from agents.models.one_step.gain_rule import has_no_adviser
from agents.models.one_step.model import effects_of, is_one_step
from agents.models.proposal import Weighed
from confounded_envs.support import Array, progress, quietly

Result = TypeVar("Result")
Refits = dict[Candidate, list[Decision]]

ADVICE = "following the advice"
MAX_SPLITS = 3  # More halvings cost time, and average away little more noise.
LEAST_UNJUDGED_ROWS = 100  # A log of few episodes or groups, and of fewer rows than this, keeps the advice.
COMPARED_ROWS = 2000
MAX_INFLATION = 2.5  # Halves are far less stable than the whole, so a larger ratio says more of them than of it.
#: Of the spread of the returns. A candidate that seems to lose more has left the log, however wide its error.
HEAVY_LOSS = 0.25
#: Where a rule claims a gain of so many held-out standard errors, each override must clear one more of its own.
CLEAR_CLAIM = 2.25
MAX_CAUTION = 3.0
UTMOST_CAUTION = 1e6  # It leaves only the policy that a rule starts from.


@dataclass(frozen=True)
class HeldOutGains:
    """How one candidate did. ``gains`` is (judges, episodes)."""

    gains: Array
    misfit: float = 0.0

    def lead(self, other: HeldOutGains | None, draws: Draws) -> tuple[float, float]:
        """Its estimated gain over another candidate, or over the advice, and the standard error."""
        gains = self.gains - (other.gains if other else 0)
        means = [draws.mean(each) for each in gains]
        return float(np.mean(means)), float(np.sqrt(draws.covariance(gains.mean(axis=0))[0, 0] + np.var(means)))


class Standing(TypedDict):
    """A candidate's held-out gain over the advice, as ``explain`` gives it."""

    name: str
    gain: float
    stderr: float


@saveable
@dataclass(frozen=True)
class Ruling:
    """What the referee settled. If the advice stood, ``candidate`` still gives the gains, and ``stands`` is false."""

    candidate: str
    stands: bool
    inflation: float
    reason: str
    table: list[Standing]
    #: The name of each candidate that could not be fitted or judged, and the cause.
    left_out: tuple[tuple[str, str], ...] = ()
    #: The gain of those overrides that a test has kept, on the episodes that tested them.
    tested_gain: float | None = None
    #: The winner's further margin, in standard errors.
    caution: float = 0.0

    @property
    def winner(self) -> str:
        return self.candidate if self.stands else ADVICE

    @property
    def gain(self) -> float | None:
        if self.tested_gain is not None:
            return self.tested_gain
        return next((row["gain"] for row in self.table if row["name"] == self.winner), None)


def ruling_on(
    candidates: list[Candidate], model: Model, log: Evidence, bars: Bars, request: Request, rng: np.random.Generator
) -> Ruling:
    must_choose = not request.aim.reads_advice or (is_one_step(log) and has_no_adviser(log.data))
    if not log.is_sample:
        return Ruling(candidates[0].name, True, 1.0, "the frequencies are exact, so nothing need be held out", [])
    if clusters(log.data).max() + 1 < LEAST_CLUSTERS:
        has_rows = len(log.data.action) >= LEAST_UNJUDGED_ROWS
        safe = [each for each in candidates if (each.lead < 0 and has_rows) or must_choose]
        return Ruling((safe or candidates)[0].name, bool(safe), 1.0, "the log is too small to hold episodes out", [])

    halves = Halves(candidates, model, log, request.aim, rng)
    refits = halves.refits(bars)
    inflation = halves.inflation(refits)
    refits = {candidate: [each.inflated(inflation) for each in found] for candidate, found in refits.items()}
    records = halves.records(refits, request.limits)
    left_out = tuple(halves.causes.items())
    if not records:
        reason = "no candidate could be judged on held-out episodes"
        return Ruling(candidates[0].name, not request.aim.reads_advice, 1.0, reason, [], left_out)

    draws = Draws.of(log.data, 0.95)
    is_blind = _judges_are_blind(list(records.values()), draws)
    winner = next(iter(records)) if must_choose else None
    heavy_loss = HEAVY_LOSS * np.add.reduceat(log.data.reward, log.data.starts).std()
    for candidate, record in records.items():
        lead, error = record.lead(records[winner] if winner else None, draws)
        if candidate.lead < 0:
            winner = candidate if lead >= max(candidate.lead * error, -heavy_loss) else winner
        elif error and lead > candidate.lead * error and not is_blind:
            winner = candidate

    caution = 0.0
    if winner and request.aim.reads_advice and _calls_for_caution(log):
        whole = bars.decision(winner, log, request.aim).inflated(inflation)
        caution = halves.caution(winner, whole, refits[winner], None if request.limits else records[winner])
        if caution:
            records |= halves.records({winner: [each.with_caution(caution) for each in refits[winner]]}, request.limits)
    leads = {candidate.name: record.lead(None, draws) for candidate, record in records.items()}
    table = [Standing(name=name, gain=gain, stderr=stderr) for name, (gain, stderr) in leads.items()]
    chosen = winner or next(iter(records))
    reason = _reason(winner, is_blind)
    return Ruling(chosen.name, winner is not None, inflation, reason, table, left_out, caution=caution)


def _calls_for_caution(log: Evidence) -> bool:
    """Proxies stand for U alone, so what a model misses of the state, and a good expert knows, passes for a gain.

    The other ways allow for that as they do for U. With no adviser, tailoring must earn its place against the best arm.
    """
    if log.way is None or not is_one_step(log) or log.way.gives_bounds:
        return False
    return has_no_adviser(log.data) or (log.has_proxies and not log.is_unconfounded)


def _reason(winner: Candidate | None, is_blind: bool) -> str:
    if is_blind:
        return "the models fit held-out episodes too badly to judge a policy that leaves the log"
    if winner is None:
        return "no candidate did better on held-out episodes"
    if winner.lead >= 0:
        return "it did best on held-out episodes"
    return "it stays near the expert, and held-out episodes do not show that it loses"


def _judges_are_blind(records: list[HeldOutGains], draws: Draws) -> bool:
    misfits = [each.misfit for each in records if each.misfit]
    shown = max(np.subtract(*each.lead(None, draws)) for each in records)
    return bool(misfits and np.median(misfits) > shown)


class Halves:
    """Pairs of complementary halves of the log. A small table is halved several times.

    A candidate that cannot be fitted or judged on every half is left out, and ``causes`` says why.
    """

    def __init__(
        self, candidates: list[Candidate], model: Model, log: Evidence, aim: Aim, rng: np.random.Generator
    ) -> None:
        self.candidates = candidates
        self.log = log
        self.aim = aim
        data = log.data
        self.splits = min(repeats_for(data), MAX_SPLITS) if is_one_step(log) and not all_discrete(data) else 1
        pairs = [log.halves, *(log.pair(assign_folds(data, 2, rng) == 0, rng) for _ in range(self.splits - 1))]
        self.masks = [half for pair in pairs for half in (pair.mask, ~pair.mask)]
        self.parts = [part for pair in pairs for part in (pair.first, pair.second)]
        self.compared = rng.permutation(len(data))[:COMPARED_ROWS] if is_one_step(log) else np.arange(0)
        self.causes: dict[str, str] = {}
        kept = len(self.parts) if is_one_step(log) else 1  # Those of several steps are large, and serve only once.
        self._judges = lru_cache(kept)(lambda k: model.judges(self.parts[k], self.parts[k ^ 1], aim))

    def _remaining(self, among: Iterable[Candidate]) -> list[Candidate]:
        return [each for each in among if each.name not in self.causes]

    def _on_each(
        self,
        among: Collection[Candidate],
        task: str,
        work: Callable[[Candidate, int], Result],
        in_threads: bool = False,
    ) -> dict[Candidate, list[Result]]:
        """A half may lack what a model needs, and a user's code may fail in any way. All else is a fault of ours."""

        def on_half(k: int) -> dict[Candidate, Result]:
            found = {}
            for candidate in self._remaining(among):
                try:
                    found[candidate] = work(candidate, k)
                except NotApplicable as cause:
                    self.causes.setdefault(candidate.name, f"it could not be {task}: {cause}")
                except Exception as error:
                    if not candidate.is_users:
                        raise
                    self.causes.setdefault(candidate.name, f"it could not be {task}: {type(error).__name__}: {error}")
            return found

        in_threads = in_threads and is_one_step(self.log) and not any(each.is_users for each in self.candidates)
        with quietly():
            by_half = side_by_side(on_half, range(len(self.parts)), len(self.log.data.action) * in_threads)
        return {each: [found[each] for found in by_half] for each in self._remaining(among)}

    def refits(self, bars: Bars) -> Refits:
        def refit(candidate: Candidate, k: int) -> Decision:
            progress("refitting the candidates on halves of the log", k, len(self.parts))
            return bars.decision(candidate, self.parts[k], self.aim)

        return self._on_each(self.candidates, "fitted on half of the log", refit, in_threads=True)

    @cached_property
    def _compared(self) -> Evidence:
        return self.log.part(self.compared, 0)

    def inflation(self, refits: Refits) -> float:
        """The most that any candidate's refits disagree beyond their own standard errors, as a ratio of variances.

        With straight lines the choice of terms adds little to a gain's variance, and the ratio is mostly noise.
        """
        if not (is_one_step(self.log) and effects_of(self.log).is_curved(self.log.data)):
            return 1.0
        compared = self._compared.cases
        proposed = self._on_each(refits, "judged", lambda candidate, k: refits[candidate][k].proposed(compared))
        return max(map(_inflation, proposed.values()), default=1.0)

    def caution(self, winner: Candidate, whole: Decision, refits: list[Decision], record: HeldOutGains | None) -> float:
        """The winner's further margin: it rises with the share of its claimed gain, squared, that noise could explain.

        Held-out rows share the model's bias, so their mean cannot show it. But their standard error rests on few of the
        model's choices, and shows how far the claim hangs on one estimate. Both are measured from the rule's start.
        """
        data, cases = self._compared.data, self._compared.cases
        weighed = whole.weigh(cases)
        if weighed.stderr is None:
            return 0.0
        start = whole.with_caution(UTMOST_CAUTION).chances(cases)
        changes = whole.chances(cases) - start
        claim = np.average((changes * np.where(changes, weighed.gain, 0)).sum(axis=1), weights=data.weight)
        if claim <= 0:
            return MAX_CAUTION
        from_start = None
        if not start[np.arange(len(start)), data.recommendation].all():
            from_start = self.records({winner: [each.with_caution(UTMOST_CAUTION) for each in refits]})[winner]
        error = (record or self.records({winner: refits})[winner]).lead(from_start, Draws.of(self.log.data, 0.95))[1]
        caution = (CLEAR_CLAIM * error / claim) ** 2
        if has_no_adviser(data):  # Nothing biases a trial, so a clear claim pays nothing.
            caution -= 1
        return round(float(np.clip(caution, 0, MAX_CAUTION)), 1)

    def records(self, refits: Refits, limits: Limits | None = None) -> dict[Candidate, HeldOutGains]:
        """Each refit is put within the limits, and judged on the half that it was not fitted on."""

        def limit(within: Limits, candidate: Candidate, k: int) -> Decision:
            part = self.parts[k]
            return within.for_part(part, self.log).put_on(refits[candidate][k], part, self.aim, candidate.tally)

        def judge(candidate: Candidate, k: int) -> list[Judged]:
            return [each(refits[candidate][k]) for each in self._judges(k)]

        if limits:
            refits = self._on_each(refits, "limited on half of the log", partial(limit, limits), in_threads=True)
        progress("judging the candidates on held-out episodes")
        judged = self._on_each(refits, "judged", judge)
        return {candidate: self._record(by_half) for candidate, by_half in judged.items()}

    def _record(self, by_half: list[list[Judged]]) -> HeldOutGains:
        gains = np.zeros((len(by_half[0]), len(self.log.data)))
        for mask, judged in zip(self.masks, by_half, strict=True):
            gains[:, ~mask] += np.array([each.gains for each in judged]) / self.splits
        return HeldOutGains(gains, float(np.mean([max(each.misfit for each in judged) for judged in by_half])))


def _inflation(refits: list[Weighed]) -> float:
    """Complementary halves are independent, so their squared difference estimates the sum of their variances."""
    seen = claimed = 0.0
    for first, second in zip(refits[::2], refits[1::2], strict=True):
        if first.stderr is None or second.stderr is None:
            return 1.0
        known = np.isfinite(first.worth + second.worth + first.stderr + second.stderr)
        seen += float(((first.gain - second.gain)[known] ** 2).sum())
        claimed += float((first.stderr[known] ** 2 + second.stderr[known] ** 2).sum())
    return float(np.clip(seen / claimed, 1, MAX_INFLATION)) if claimed else 1.0
