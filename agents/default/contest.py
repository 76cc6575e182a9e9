"""From a Dataset to a decision: the way's checks, the candidates, the referee, and then the limits.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.folds import assign_folds, next_seed
from agents.default import public
from agents.default.decision import Decision, Guard
from agents.default.referee import Entry, Outcome, judge
from agents.default.users import users_candidates
from agents.evaluation.estimators import entrants, judges, overruled
from agents.evaluation.intervals import Draws
from agents.models.evidence import Evidence, Request
from agents.models.fitted_q.steps import bounded
from agents.models.one_step.averaging import has_model, model_of
from agents.models.proposal import USERS_OWN, Candidate
from confounded_envs import Dataset
from confounded_envs.support import Array, progress, warn

NO_PLACE = (
    "it has no place here. One step needs state columns, 200 episodes and no sensitivity. Several need Z, and a state "
    "that is not finite"
)
TEST_SHARE = 0.4  # Of the episodes, when overrides must be tested.


def candidates_for(evidence: Evidence) -> list[Candidate]:
    """Those nearest to the log come first, so that they win a tie. Then come those that need the least lead."""
    ours = [each for method in entrants(evidence) for each in method.candidates] + public.CANDIDATES
    applying = [each for each in ours if each.applies(evidence)]
    return sorted(applying, key=lambda each: (not each.imitates, each.lead)) + users_candidates(evidence)


def learn(
    data: Dataset, request: Request, confidence: float | None, rng: np.random.Generator
) -> tuple[Decision, Outcome]:
    if data.lengths.max() > 1 and data.probability is None:
        data = _bounded_aloud(data, rng)
    guard, whole = guarded(data, request, next_seed(rng))
    data = whole.data
    tested = np.zeros(len(data), dtype=bool) if confidence is None else assign_folds(data, 5, rng) < 5 * TEST_SHARE
    evidence = Evidence(data.select(~tested), request, whole.seed) if tested.any() else whole
    progress("fitting the models that the candidates share")
    objections = {each: _objection(each, evidence) for each in candidates_for(evidence)}
    candidates = [each for each, objection in objections.items() if objection is None]
    outcome = judge(candidates, evidence, guard, rng)
    skipped = [(each.name, objection) for each, objection in objections.items() if objection]
    if request.regressor is not None and USERS_OWN not in (each.name for each in objections):
        skipped.append((USERS_OWN, NO_PLACE))
    _warn_of_left_out(outcome, skipped, {USERS_OWN, *(each.name for each in objections if each.is_users)})
    outcome = replace(outcome, left_out=(*skipped, *outcome.left_out))
    chosen = next(each for each in candidates if each.name == outcome.candidate)
    progress(f"fitting the winner on the whole log: {outcome.winner}")
    decision = decide(outcome, evidence, guard)
    guard.warn(data, chosen.needs_strength)
    if has_model(evidence):
        _warn_of_unidentified(model_of(evidence).possible, guard.support.anywhere, data)
    if confidence is None or not outcome.stands:
        return decision, outcome
    held_out = Evidence(data.select(tested), request, next_seed(rng), evidence)
    if has_model(evidence):
        decision = decision.tested(model_of(evidence), held_out.data, confidence, request.costs)
        gain, _ = _lead(decision, evidence, held_out, Draws.of(held_out.data, 0.95))
        return decision, replace(outcome, tested_gain=gain)
    if _is_established(decision, evidence, held_out, confidence):
        return decision, outcome
    reason = f"held-out episodes do not establish a gain from {chosen.name}"
    return decision.following(data.n_actions), replace(outcome, stands=False, reason=reason)


def _objection(candidate: Candidate, evidence: Evidence) -> str | None:
    is_refuted = any(candidate in method.candidates for method in overruled(evidence))
    if is_refuted and not (candidate.near_log or candidate.is_users):
        return "the log shows a hidden state that persists, which it cannot follow here"
    return candidate.objection(candidate.view(evidence))


def guarded(data: Dataset, request: Request, seed: int) -> tuple[Guard, Evidence]:
    """The checks see the log as it is, and the models as its way prepares it."""
    evidence = Evidence(data, request, seed)
    prepared = request.way.prepared(data) if request.way else data
    return Guard.fit(evidence), evidence if prepared is data else Evidence(prepared, request, seed)


def _bounded_aloud(data: Dataset, rng: np.random.Generator) -> Dataset:
    part = bounded(data, rng)
    if part is not data:
        warn(
            f"to bound the memory, only {len(part.action):,} of the log's {len(data.action):,} rows are fitted: "
            f"{len(part):,} episodes, drawn at random. The rest are left out"
        )
    return part


def _warn_of_left_out(outcome: Outcome, skipped: list[tuple[str, str]], users: set[str]) -> None:
    """One of our own candidates may well not suit a log, and ``explain`` says so. It matters if none does."""
    for name, cause in (*skipped, *outcome.left_out):
        is_last_failure = (name, cause) in outcome.left_out and not outcome.table
        if name in users or is_last_failure:
            warn(f"{name} was left out, because {cause}")


def presumed(evidence: Evidence) -> Outcome:
    """With no referee: the first candidate that applies, and that does more than imitate."""
    found = candidates_for(evidence.whole)
    return Outcome(next((each for each in found if not each.imitates), found[0]).name, True, 1.0, "", [])


def decide(outcome: Outcome, evidence: Evidence, guard: Guard) -> Decision:
    """The outcome's candidate, learned from this evidence, which may be a part of the whole that was judged."""
    candidate = next((each for each in candidates_for(evidence.whole) if each.name == outcome.candidate), None)
    if candidate is None:
        return decide(presumed(evidence), evidence, guard)
    decision = guard.decision(candidate, evidence).inflated(outcome.inflation).limited(evidence)
    return decision if outcome.stands else decision.following(evidence.data.n_actions)


def _warn_of_unidentified(possible: Array, tried: Array, data: Dataset) -> None:
    labels = data.schema.labels
    advised = np.isin(np.arange(data.n_actions), data.recommendation)
    if len(gaps := np.argwhere(~possible & tried & (tried & advised)[:, None] & ~np.eye(len(tried), dtype=bool))):
        pairs = ", ".join(f"{labels[action]!r} in place of {labels[advice]!r}" for advice, action in gaps[:6])
        warn(f"the data do not identify the effect of {pairs}, so the policy never does that")


def _is_established(decision: Decision, training: Evidence, held_out: Evidence, confidence: float) -> bool:
    """A one-sided test of the whole policy."""
    draws = Draws.of(held_out.data, max(2 * confidence - 1, 1e-6))
    gain, stderr = _lead(decision, training, held_out, draws)
    return gain > draws.critical * stderr


def _lead(decision: Decision, training: Evidence, held_out: Evidence, draws: Draws) -> tuple[float, float]:
    """Its gain over the advice, and the standard error."""
    judged = [method.judge(training, held_out)(decision) for method in judges(training)]
    return Entry("", np.array([each.gains for each in judged])).lead(None, draws)
