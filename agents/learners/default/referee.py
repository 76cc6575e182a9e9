"""The referee: every candidate is refitted on half of the episodes, and judged on the other half.

The advice is the incumbent. Candidates come in order, and each replaces the best so far if it leads by its own number
of standard errors. A lead is cut to what the rewards allow. Where two critics differ, that counts as error. Where they
may be wrong by more than any gain that they show, only a candidate that stays near the log can stand.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.core.folds import assign_folds, clusters, next_seed
from agents.core.ranges import return_range
from agents.core.saving import saveable
from agents.core.threads import side_by_side
from agents.evaluation.intervals import Draws
from agents.learners.default.candidates.base import Candidate, Weighed
from agents.learners.default.critics import Judged, critics_of
from agents.learners.default.decision import Decision, Guard
from agents.learners.default.evidence import Evidence
from agents.ways.proxies.requirements import all_discrete
from agents.ways.scores import repeats_for
from confounded_envs.support import Array, progress, quietly

ADVICE = "following the advice"
LEAST_CLUSTERS = 20  # Fewer leave a half too few draws for a standard error.
MAX_SPLITS = 3  # More halvings cost time, and average away little more noise.
COMPARED_ROWS = 2000
MAX_INFLATION = 2.5  # Halves are far less stable than the whole, so a larger ratio says more of them than of it.


@dataclass(frozen=True)
class Entry:
    """One candidate's record. ``gains`` is (critics, episodes).

    ``inflation`` is how much more its refits disagree than their own standard errors allow, as a ratio of variances.
    """

    name: str
    gains: Array
    misfit: float = 0.0
    inflation: float = 1.0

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

    @property
    def winner(self) -> str:
        return self.candidate if self.stands else ADVICE

    @property
    def gain(self) -> float | None:
        return next((row["gain"] for row in self.table if row["name"] == self.winner), None)


def judge(candidates: list[Candidate], evidence: Evidence, guard: Guard, rng: np.random.Generator) -> Outcome:
    data = evidence.data
    if data.probability is not None:
        return Outcome(candidates[0].name, True, 1.0, "the frequencies are exact, so nothing need be held out", [])
    entries = _entries(candidates, evidence, guard, rng) if clusters(data).max() + 1 >= LEAST_CLUSTERS else {}
    if not entries:
        safe = [each for each in candidates if each.lead < 0 or not evidence.request.reads_advice]
        return Outcome((safe or candidates)[0].name, bool(safe), 1.0, "the log is too small to hold episodes out", [])

    draws, best, winner, table = Draws.of(data, 0.95), None, None, []
    room = return_range(data)[1] - draws.mean(np.add.reduceat(data.reward, data.starts))
    blind = _critics_are_blind(list(entries.values()), draws)
    for candidate in candidates:
        if (entry := entries.get(candidate.name)) is None:
            continue
        gain, stderr = entry.lead(None, draws)
        lead, error = entry.lead(best, draws)
        lead -= 2 * max(gain - room, 0)
        unopposed = best is None and not evidence.request.reads_advice
        ahead = lead > candidate.lead * error if error else candidate.lead < 0
        ahead &= candidate.lead < 0 or not blind
        if unopposed or ahead:
            best, winner = entry, candidate
        table.append({"name": entry.name, "gain": gain, "stderr": stderr})
    reason = "no candidate did better on held-out episodes"
    if winner:
        reason = "it did best on held-out episodes" if winner.lead >= 0 else "held-out episodes show nothing better"
    if blind:
        reason = "the models fit held-out episodes too badly to judge a policy that leaves the log"
    # With straight lines the choice of terms adds little to a gain's variance, and the ratio is mostly noise.
    curved = evidence.has_model and evidence.model.is_curved(data)
    inflation = max(each.inflation for each in entries.values()) if curved else 1.0
    return Outcome((winner or candidates[0]).name, winner is not None, inflation, reason, table)


def _critics_are_blind(entries: list[Entry], draws: Draws) -> bool:
    misfits = [each.misfit for each in entries if each.misfit]
    shown = max(np.subtract(*each.lead(None, draws)) for each in entries)
    return bool(misfits and np.median(misfits) > shown)


def _entries(
    candidates: list[Candidate], evidence: Evidence, guard: Guard, rng: np.random.Generator
) -> dict[str, Entry]:
    """A small table is halved several times. A candidate that cannot be fitted or judged on every half is left out."""
    data = evidence.data
    splits = min(repeats_for(data), MAX_SPLITS) if evidence.has_model and not all_discrete(data) else 1
    masks = [assign_folds(data, 2, rng) == 0 for _ in range(splits)]
    masks = [half for mask in masks for half in (mask, ~mask)]
    parts = [evidence.part(mask, next_seed(rng)) for mask in masks]
    compared = evidence.part(rng.permutation(len(data))[:COMPARED_ROWS], 0) if evidence.has_model else None

    def refit(k: int) -> dict[str, Decision]:
        progress(f"refitting the candidates on half of the log: {k + 1} of {len(parts)}")
        found = {}
        for candidate in candidates:
            with suppress(ValueError):
                found[candidate.name] = guard.around(candidate.propose(parts[k]), candidate.needs_strength)
        return found

    with quietly():
        policies = side_by_side(refit, range(len(parts)), len(data.action) * evidence.has_model)
        progress("judging the candidates on held-out episodes")
        judged = [_judged(policies[k], parts[k], parts[k ^ 1]) for k in range(len(parts))]
    entries = {}
    for name in (each.name for each in candidates if all(each.name in own for own in judged)):
        gains = np.zeros((len(judged[0][name]), len(data)))
        for mask, own in zip(masks, judged, strict=True):
            gains[:, ~mask] += np.array([each.gains for each in own[name]]) / splits
        misfit = np.mean([max(each.misfit for each in own[name]) for own in judged])
        refits = [own[name].rule.weigh(compared.cases) for own in policies] if compared else []
        entries[name] = Entry(name, gains, float(misfit), _inflation(refits))
    return entries


def _judged(policies: dict[str, Decision], training: Evidence, held_out: Evidence) -> dict[str, list[Judged]]:
    found = {}
    with suppress(ValueError):
        critics = critics_of(training, held_out)
        for name, policy in policies.items():
            with suppress(ValueError):
                found[name] = [critic(policy) for critic in critics]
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
