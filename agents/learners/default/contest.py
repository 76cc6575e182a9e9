"""From a Dataset to a decision: the way's checks, the candidates, the referee, and then the limits.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from agents.core.folds import assign_folds, next_seed
from agents.evaluation.intervals import Draws
from agents.learners.default.candidates import afterstates, counts, one_step, pooled, public
from agents.learners.default.candidates.base import USERS_OWN, Candidate
from agents.learners.default.critics import critics_of
from agents.learners.default.decision import Decision, Guard
from agents.learners.default.evidence import Evidence, Request
from agents.learners.default.referee import Entry, Outcome, judge
from agents.models.steps import bounded
from confounded_envs import Dataset
from confounded_envs.support import Array, progress, warn

#: Those nearest to the log come first, so that they win a tie.
CANDIDATES: list[Candidate] = [
    *one_step.CANDIDATES,
    *pooled.IMITATORS,
    *counts.CANDIDATES,
    *public.CANDIDATES,
    *afterstates.CANDIDATES,
    *pooled.CANDIDATES,
]
NO_PLACE = (
    "it has no place here. One step needs state columns, 200 episodes and no sensitivity. Several need Z, and a state "
    "of at most 40 columns that is not finite"
)
TEST_SHARE = 0.4  # Of the episodes, when overrides must be tested.


def learn(
    data: Dataset, request: Request, confidence: float | None, rng: np.random.Generator
) -> tuple[Decision, Outcome]:
    if data.lengths.max() > 1 and data.probability is None:
        data = _bounded_aloud(data, rng)
    guard, data = Guard.fit(data, request), request.way.prepared(data) if request.way else data
    tested = np.zeros(len(data), dtype=bool) if confidence is None else assign_folds(data, 5, rng) < 5 * TEST_SHARE
    evidence = Evidence(data.select(~tested) if tested.any() else data, request, next_seed(rng))
    progress("fitting the models that the candidates share")
    objections = {each: each.objection(evidence) for each in CANDIDATES if each.applies(evidence)}
    candidates = [each for each, objection in objections.items() if objection is None]
    outcome = judge(candidates, evidence, guard, rng)
    skipped = [(each.name, objection) for each, objection in objections.items() if objection]
    if request.regressor is not None and USERS_OWN not in (each.name for each in candidates):
        skipped.append((USERS_OWN, NO_PLACE))
    _warn_of_left_out(outcome, skipped)
    outcome = replace(outcome, left_out=(*skipped, *outcome.left_out))
    chosen = next(each for each in candidates if each.name == outcome.candidate)
    progress(f"fitting the winner on the whole log: {outcome.winner}")
    decision = decide(outcome, evidence, guard)
    guard.warn(data, chosen.needs_strength)
    if evidence.has_model:
        _warn_of_unidentified(evidence.model.possible, guard.support.anywhere, data.schema.labels)
    if confidence is None or not outcome.stands:
        return decision, outcome
    held_out = Evidence(data.select(tested), request, next_seed(rng), evidence)
    if evidence.has_model:
        decision = decision.tested(evidence.model, held_out.data, confidence, request.costs)
        gain, _ = _lead(decision, evidence, held_out, Draws.of(held_out.data, 0.95))
        return decision, replace(outcome, tested_gain=gain)
    if _is_established(decision, evidence, held_out, confidence):
        return decision, outcome
    reason = f"held-out episodes do not establish a gain from {chosen.name}"
    return decision.following(data.n_actions), replace(outcome, stands=False, reason=reason)


def _bounded_aloud(data: Dataset, rng: np.random.Generator) -> Dataset:
    part = bounded(data, rng)
    if part is not data:
        warn(
            f"to bound the memory, only {len(part.action):,} of the log's {len(data.action):,} rows are fitted: "
            f"{len(part):,} episodes, drawn at random. The rest are left out"
        )
    return part


def _warn_of_left_out(outcome: Outcome, skipped: list[tuple[str, str]]) -> None:
    """One of our own candidates may well not suit a log, and ``explain`` says so. It matters if none does."""
    for name, cause in (*skipped, *outcome.left_out):
        is_last_failure = (name, cause) in outcome.left_out and not outcome.table
        if name == USERS_OWN or is_last_failure:
            warn(f"{name} was left out, because {cause}")


def presumed(evidence: Evidence) -> Outcome:
    """With no referee: the first candidate that applies, and that does more than imitate."""
    first = next(each for each in CANDIDATES if each not in pooled.IMITATORS and each.applies(evidence))
    return Outcome(first.name, True, 1.0, "", [])


def decide(outcome: Outcome, evidence: Evidence, guard: Guard, whole: Evidence | None = None) -> Decision:
    """The outcome's candidate, learned from this evidence, which may be a part of the ``whole`` that was judged."""
    named = (each for each in CANDIDATES if each.name == outcome.candidate)
    if (candidate := next((each for each in named if each.applies(whole or evidence)), None)) is None:
        return decide(presumed(evidence), evidence, guard)
    decision = guard.around(candidate.propose(evidence).inflated(outcome.inflation), candidate.needs_strength)
    decision = decision.limited(evidence)
    return decision if outcome.stands else decision.following(evidence.data.n_actions)


def _warn_of_unidentified(possible: Array, tried: Array, labels: tuple[Any, ...]) -> None:
    if len(gaps := np.argwhere(~possible & tried & tried[:, None])):
        pairs = ", ".join(f"{labels[action]!r} in place of {labels[advice]!r}" for advice, action in gaps[:6])
        warn(f"the data do not identify the effect of {pairs}, so the policy never does that")


def _is_established(decision: Decision, training: Evidence, held_out: Evidence, confidence: float) -> bool:
    """A one-sided test of the whole policy."""
    draws = Draws.of(held_out.data, max(2 * confidence - 1, 1e-6))
    gain, stderr = _lead(decision, training, held_out, draws)
    return gain > draws.critical * stderr


def _lead(decision: Decision, training: Evidence, held_out: Evidence, draws: Draws) -> tuple[float, float]:
    """Its gain over the advice, and the standard error."""
    judged = [critic(decision) for critic in critics_of(training, held_out)]
    return Entry("", np.array([each.gains for each in judged])).lead(None, draws)
