"""The referee: every candidate is refitted on half of the episodes, and judged on the other half.

The advice is the incumbent. Candidates come in order, and each replaces the best so far if it leads by its own number
of standard errors. Where two judges differ, that counts as error. Where they may be wrong by more than any gain that
they show, only a candidate that stays near the log can stand. Each is judged within the depth and the budget, as it
would be saved.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import TypedDict

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import LEAST_CLUSTERS, assign_folds, clusters
from agents.core.saving import saveable
from agents.core.threads import side_by_side
from agents.default.bars import Bars
from agents.default.decision import Decision
from agents.default.request import Request
from agents.evaluation.intervals import Draws
from agents.identification.proxies.requirements import all_discrete
from agents.identification.scores import repeats_for
from agents.models.base import Candidate, Judged, Model
from agents.models.evidence import Evidence
from agents.models.one_step.model import effects_of, is_one_step
from agents.models.proposal import Weighed
from confounded_envs.support import Array, progress, quietly

Policies = dict[Candidate, Decision]

ADVICE = "following the advice"
MAX_SPLITS = 3  # More halvings cost time, and average away little more noise.
COMPARED_ROWS = 2000
MAX_INFLATION = 2.5  # Halves are far less stable than the whole, so a larger ratio says more of them than of it.


@dataclass(frozen=True)
class Record:
    """How one candidate did. ``gains`` is (judges, episodes)."""

    gains: Array
    misfit: float = 0.0

    def lead(self, other: Record | None, draws: Draws) -> tuple[float, float]:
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

    @property
    def winner(self) -> str:
        return self.candidate if self.stands else ADVICE

    @property
    def gain(self) -> float | None:
        if self.tested_gain is not None:
            return self.tested_gain
        return next((row["gain"] for row in self.table if row["name"] == self.winner), None)


@dataclass(frozen=True)
class Referee:
    model: Model
    bars: Bars
    request: Request

    def ruling(self, candidates: list[Candidate], log: Evidence, rng: np.random.Generator) -> Ruling:
        must_choose = not self.request.aim.reads_advice
        if not log.is_sample:
            return Ruling(candidates[0].name, True, 1.0, "the frequencies are exact, so nothing need be held out", [])
        if clusters(log.data).max() + 1 < LEAST_CLUSTERS:
            safe = [each for each in candidates if each.lead < 0 or must_choose]
            return Ruling(
                (safe or candidates)[0].name, bool(safe), 1.0, "the log is too small to hold episodes out", []
            )

        halves = Halves(self, candidates, log, rng)
        refits = halves.refits()
        # With straight lines the choice of terms adds little to a gain's variance, and the ratio is mostly noise.
        inflation = halves.inflation(refits) if is_one_step(log) and effects_of(log).is_curved(log.data) else 1.0
        records = halves.records(halves.limited(refits, inflation))
        left_out = tuple(halves.causes.items())
        if not records:
            reason = "no candidate could be judged on held-out episodes"
            return Ruling(candidates[0].name, must_choose, 1.0, reason, [], left_out)

        draws = Draws.of(log.data, 0.95)
        is_blind = _judges_are_blind(list(records.values()), draws)
        winner = next(iter(records)) if must_choose else None
        for candidate, record in records.items():
            needed = candidate.lead
            lead, error = record.lead(records[winner] if winner else None, draws)
            is_ahead = lead > needed * error if error else needed < 0
            if is_ahead and (needed < 0 or not is_blind):
                winner = candidate
        table = []
        for candidate, record in records.items():
            gain, stderr = record.lead(None, draws)
            table.append(Standing(name=candidate.name, gain=gain, stderr=stderr))
        chosen = winner or next(iter(records))
        return Ruling(chosen.name, winner is not None, inflation, _reason(winner, is_blind), table, left_out)


def _reason(winner: Candidate | None, is_blind: bool) -> str:
    if is_blind:
        return "the models fit held-out episodes too badly to judge a policy that leaves the log"
    if winner is None:
        return "no candidate did better on held-out episodes"
    return "it did best on held-out episodes" if winner.lead >= 0 else "held-out episodes show nothing better"


def _judges_are_blind(records: list[Record], draws: Draws) -> bool:
    misfits = [each.misfit for each in records if each.misfit]
    shown = max(np.subtract(*each.lead(None, draws)) for each in records)
    return bool(misfits and np.median(misfits) > shown)


class Halves:
    """Pairs of complementary halves of the log. A small table is halved several times.

    A candidate that cannot be fitted or judged on every half is left out, and ``causes`` says why.
    """

    def __init__(self, referee: Referee, candidates: list[Candidate], log: Evidence, rng: np.random.Generator) -> None:
        self.referee = referee
        self.aim = referee.request.aim
        self.log = log
        data = log.data
        self.splits = min(repeats_for(data), MAX_SPLITS) if is_one_step(log) and not all_discrete(data) else 1
        pairs = [log.halves, *(log.pair(assign_folds(data, 2, rng) == 0, rng) for _ in range(self.splits - 1))]
        self.masks = [half for pair in pairs for half in (pair.mask, ~pair.mask)]
        self.parts = [part for pair in pairs for part in (pair.first, pair.second)]
        self.candidates = candidates
        self.compared = rng.permutation(len(data))[:COMPARED_ROWS] if is_one_step(log) else np.arange(0)
        self.causes: dict[str, str] = {}

    @contextmanager
    def _noting(self, candidate: Candidate, task: str) -> Iterator[None]:
        """A half may lack what a model needs, and a user's code may fail in any way. All else is a fault of ours."""
        try:
            yield
        except NotApplicable as cause:
            self.causes.setdefault(candidate.name, f"it could not be {task}: {cause}")
        except Exception as error:
            if not candidate.is_users:
                raise
            self.causes.setdefault(candidate.name, f"it could not be {task}: {type(error).__name__}: {error}")

    def _on_each(self, work: Callable[[int], Policies]) -> list[Policies]:
        is_threaded = is_one_step(self.log) and not any(each.is_users for each in self.candidates)
        with quietly():
            return side_by_side(work, range(len(self.parts)), len(self.log.data.action) * is_threaded)

    def refits(self) -> list[Policies]:
        def refit(k: int) -> Policies:
            progress("refitting the candidates on halves of the log", k, len(self.parts))
            found = {}
            for candidate in self.candidates:
                with self._noting(candidate, "fitted on half of the log"):
                    found[candidate] = self.referee.bars.decision(candidate, self.parts[k], self.aim)
            return found

        return self._on_each(refit)

    def inflation(self, refits: list[Policies]) -> float:
        """The most that any candidate's refits disagree beyond their own standard errors, as a ratio of variances."""
        compared = self.log.part(self.compared, 0).cases
        fitted = [each for each in self.candidates if all(each in own for own in refits)]
        return max((_inflation([own[each].proposed(compared) for own in refits]) for each in fitted), default=1.0)

    def limited(self, refits: list[Policies], inflation: float) -> list[Policies]:
        """Each within the depth and the budget, as the saved policy will be."""
        limits = self.referee.request.limits
        if limits.depth is None and limits.budget is None:
            return refits

        def limit(k: int) -> Policies:
            part = self.parts[k]
            found = {}
            for candidate, policy in refits[k].items():
                with self._noting(candidate, "limited on half of the log"):
                    found[candidate] = limits.for_part(part, self.log).put_on(
                        policy.inflated(inflation), part, self.aim
                    )
            return found

        return self._on_each(limit)

    def records(self, refits: list[Policies]) -> dict[Candidate, Record]:
        progress("judging the candidates on held-out episodes")
        with quietly():
            judged = [self._judged(k, policies) for k, policies in enumerate(refits)]
        records = {}
        for candidate in (each for each in self.candidates if all(each in own for own in judged)):
            gains = np.zeros((len(judged[0][candidate]), len(self.log.data)))
            for mask, own in zip(self.masks, judged, strict=True):
                gains[:, ~mask] += np.array([each.gains for each in own[candidate]]) / self.splits
            misfit = np.mean([max(each.misfit for each in own[candidate]) for own in judged])
            records[candidate] = Record(gains, float(misfit))
        return records

    def _judged(self, k: int, policies: Policies) -> dict[Candidate, list[Judged]]:
        """On the half that they were not fitted on."""
        judges = cache(partial(self.referee.model.judges, self.parts[k], self.parts[k ^ 1], self.aim))
        found = {}
        for candidate, policy in policies.items():
            with self._noting(candidate, "judged"):
                found[candidate] = [judge(policy) for judge in judges()]
        return found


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
