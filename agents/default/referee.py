"""The referee: every candidate is refitted on half of the episodes, and judged on the other half.

The advice is the incumbent. Candidates come in order, and each replaces the best so far if it leads by its own number
of standard errors. A lead is cut to what the rewards allow. Where two judges differ, that counts as error. Where they
may be wrong by more than any gain that they show, only a candidate that stays near the log can stand. Each is judged
within the depth and the budget, as it would be saved.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from agents.core.folds import LEAST_CLUSTERS, assign_folds, clusters
from agents.core.ranges import return_range
from agents.core.saving import saveable
from agents.core.threads import side_by_side
from agents.default.decision import Decision, Guard
from agents.evaluation.estimators import judges
from agents.evaluation.intervals import Draws
from agents.identification.proxies.requirements import all_discrete
from agents.identification.scores import repeats_for
from agents.models.base import Judged
from agents.models.evidence import Evidence
from agents.models.one_step.averaging import has_model, model_of
from agents.models.proposal import AHEAD, ON_EVIDENCE, Candidate, Weighed
from confounded_envs import Dataset
from confounded_envs.support import Array, progress, quietly

Policies = dict[str, Decision]

ADVICE = "following the advice"
MAX_SPLITS = 3  # More halvings cost time, and average away little more noise.
SURE = 2.5  # Standard errors.
COMPARED_ROWS = 2000
MAX_INFLATION = 2.5  # Halves are far less stable than the whole, so a larger ratio says more of them than of it.


@dataclass(frozen=True)
class Entry:
    """One candidate's record. ``gains`` is (judges, episodes)."""

    name: str
    gains: Array
    misfit: float = 0.0

    def floor(self, draws: Draws) -> float:
        """A gain that it is sure of. The error grows as a policy leaves the log, and so does what the error misses."""
        gain, stderr = self.lead(None, draws)
        return gain - SURE * stderr

    def lead(self, other: Entry | None, draws: Draws) -> tuple[float, float]:
        """Its estimated gain over another entry, or over the advice, and the standard error."""
        gains = self.gains - (other.gains if other else 0)
        means = [draws.mean(each) for each in gains]
        return float(np.mean(means)), float(np.sqrt(draws.covariance(gains.mean(axis=0))[0, 0] + np.var(means)))


@saveable
@dataclass(frozen=True)
class Outcome:
    """What the referee settled. If the advice stood, ``candidate`` still gives the gains, and ``stands`` is false."""

    candidate: str
    stands: bool
    inflation: float
    reason: str
    table: list[dict[str, Any]]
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


def judge(candidates: list[Candidate], evidence: Evidence, guard: Guard, rng: np.random.Generator) -> Outcome:
    data = evidence.data
    request = evidence.request
    if data.probability is not None:
        return Outcome(candidates[0].name, True, 1.0, "the frequencies are exact, so nothing need be held out", [])
    if clusters(data).max() + 1 < LEAST_CLUSTERS:
        safe = [each for each in candidates if each.lead < 0 or not request.reads_advice]
        return Outcome((safe or candidates)[0].name, bool(safe), 1.0, "the log is too small to hold episodes out", [])

    halves = Halves(candidates, evidence, rng)
    refits = halves.refits(guard)
    # With straight lines the choice of terms adds little to a gain's variance, and the ratio is mostly noise.
    inflation = halves.inflation(refits) if has_model(evidence) and model_of(evidence).is_curved(data) else 1.0
    entries = halves.entries(halves.limited(refits, inflation) if request.has_limits else refits)
    left_out = tuple(halves.causes.items())
    if not entries:
        reason = "no candidate could be judged on held-out episodes"
        return Outcome(candidates[0].name, not request.reads_advice, 1.0, reason, [], left_out)

    draws = Draws.of(data, 0.95)
    judged = [each for each in candidates if each.name in entries]
    blind = _judges_are_blind(list(entries.values()), draws)
    winner = _best(judged, entries, evidence, draws, blind)
    reason = "no candidate did better on held-out episodes"
    if winner:
        reason = "it did best on held-out episodes" if winner.lead >= 0 else "held-out episodes show nothing better"
    if blind:
        reason = "the models fit held-out episodes too badly to judge a policy that leaves the log"
    leads = {each.name: entries[each.name].lead(None, draws) for each in judged}
    room = _room(data, draws) if evidence.sequential and not request.costs else np.inf
    table = [{"name": name, "gain": min(gain, room), "stderr": stderr} for name, (gain, stderr) in leads.items()]
    return Outcome((winner or judged[0]).name, winner is not None, inflation, reason, table, left_out)


def _best(
    candidates: list[Candidate], entries: dict[str, Entry], evidence: Evidence, draws: Draws, blind: bool
) -> Candidate | None:
    """``None`` if the advice stands."""
    winner = None
    for candidate in candidates:
        is_unopposed = winner is None and not evidence.request.reads_advice
        # A tree only approximates its candidate, and over several steps its errors can lead anywhere.
        is_rule = evidence.sequential and evidence.request.depth is not None
        needed = max(candidate.lead, AHEAD) if is_rule else candidate.lead
        may_stand = needed < 0 or not blind
        best = entries[winner.name] if winner else None
        if is_unopposed or (may_stand and _is_ahead(entries[candidate.name], best, needed, evidence, draws)):
            winner = candidate
    return winner


def _is_ahead(entry: Entry, best: Entry | None, needed: float, evidence: Evidence, draws: Draws) -> bool:
    lead, error = entry.lead(best, draws)
    lead -= 2 * max(entry.lead(None, draws)[0] - _room(evidence.data, draws), 0)
    if not error:
        return needed < 0
    may_stray = evidence.sequential and needed >= ON_EVIDENCE
    if may_stray and entry.floor(draws) < (best.floor(draws) if best else 0):
        return False
    return lead > needed * error


def _room(data: Dataset, draws: Draws) -> float:
    """The most that could be gained."""
    return return_range(data)[1] - draws.mean(np.add.reduceat(data.reward, data.starts))


def _judges_are_blind(entries: list[Entry], draws: Draws) -> bool:
    misfits = [each.misfit for each in entries if each.misfit]
    shown = max(np.subtract(*each.lead(None, draws)) for each in entries)
    return bool(misfits and np.median(misfits) > shown)


class Halves:
    """Pairs of complementary halves of the log. A small table is halved several times.

    A candidate that cannot be fitted or judged on every half is left out, and ``causes`` says why.
    """

    def __init__(self, candidates: list[Candidate], evidence: Evidence, rng: np.random.Generator) -> None:
        self.evidence = evidence
        data = evidence.data
        self.splits = min(repeats_for(data), MAX_SPLITS) if has_model(evidence) and not all_discrete(data) else 1
        pairs = [
            evidence.halves,
            *(evidence.pair(assign_folds(data, 2, rng) == 0, rng) for _ in range(self.splits - 1)),
        ]
        self.masks = [half for pair in pairs for half in (pair.mask, ~pair.mask)]
        self.parts = [part for pair in pairs for part in (pair.first, pair.second)]
        self.candidates = candidates
        self.users = {each.name for each in candidates if each.is_users}
        self.compared = rng.permutation(len(data))[:COMPARED_ROWS] if has_model(evidence) else np.arange(0)
        self.causes: dict[str, str] = {}

    @contextmanager
    def _noting(self, name: str, task: str) -> Iterator[None]:
        """A half may lack what a model needs, and a user's agent may fail in any way. All else is a fault of ours."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, ValueError) and name not in self.users:
                raise
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            self.causes.setdefault(name, f"it could not be {task}: {kind}{error}")

    def _on_each(self, work: Callable[[int], Policies]) -> list[Policies]:
        with quietly():
            is_threaded = has_model(self.evidence) and not self.users
            return side_by_side(work, range(len(self.parts)), len(self.evidence.data.action) * is_threaded)

    def refits(self, guard: Guard) -> list[Policies]:
        def refit(k: int) -> Policies:
            progress(f"refitting the candidates on half of the log: {k + 1} of {len(self.parts)}")
            found = {}
            for candidate in self.candidates:
                with self._noting(candidate.name, "fitted on half of the log"):
                    found[candidate.name] = guard.decision(candidate, self.parts[k])
            return found

        return self._on_each(refit)

    def inflation(self, refits: list[Policies]) -> float:
        """The most that any candidate's refits disagree beyond their own standard errors, as a ratio of variances."""
        compared = self.evidence.part(self.compared, 0).cases
        names = [name for name in refits[0] if all(name in own for own in refits)]
        return max((_inflation([own[name].proposed(compared) for own in refits]) for name in names), default=1.0)

    def limited(self, refits: list[Policies], inflation: float) -> list[Policies]:
        """Each within the depth and the budget, as the saved policy will be."""

        def limit(k: int) -> Policies:
            found = {}
            for name, policy in refits[k].items():
                with self._noting(name, "limited on half of the log"):
                    found[name] = policy.inflated(inflation).limited(self.parts[k])
            return found

        return self._on_each(limit)

    def entries(self, refits: list[Policies]) -> dict[str, Entry]:
        progress("judging the candidates on held-out episodes")
        with quietly():
            judged = [self._judged(k, policies) for k, policies in enumerate(refits)]
        entries = {}
        for name in (name for name in judged[0] if all(name in own for own in judged)):
            gains = np.zeros((len(judged[0][name]), len(self.evidence.data)))
            for mask, own in zip(self.masks, judged, strict=True):
                gains[:, ~mask] += np.array([each.gains for each in own[name]]) / self.splits
            misfit = np.mean([max(each.misfit for each in own[name]) for own in judged])
            entries[name] = Entry(name, gains, float(misfit))
        return entries

    def _judged(self, k: int, policies: Policies) -> dict[str, list[Judged]]:
        """On the half that they were not fitted on."""
        training = self.parts[k]
        held_out = self.parts[k ^ 1]
        heard = cache(lambda: [method.judge(training, held_out) for method in judges(self.evidence)])
        found = {}
        for name, policy in policies.items():
            with self._noting(name, "judged"):
                found[name] = [judge_of(policy) for judge_of in heard()]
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
