"""From a Dataset to a decision: the way's checks, the route, the referee, and then the limits.

See "The referee" in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import assign_folds, next_seed
from agents.default.bars import Bars
from agents.default.confidence import TEST_SHARE, tested
from agents.default.decision import Decision
from agents.default.referee import Ruling, ruling_on
from agents.default.request import Request
from agents.default.route import candidates_for, route
from agents.models.base import USERS_REGRESSOR, Candidate
from agents.models.evidence import Evidence
from agents.models.fitted_q.steps import bounded
from agents.models.one_step.model import effects_of, is_one_step
from agents.models.world.fits import worlds_of
from agents.models.world.model import WorldModel
from agents.models.world.world import World
from confounded_envs import Dataset
from confounded_envs.support import Array, progress, warn

NO_PLACE = (
    "it has no place here. One step needs state columns, 200 episodes and no sensitivity. Several need Z, and a state "
    "that is not finite"
)


def learn(data: Dataset, request: Request, rng: np.random.Generator) -> tuple[Decision, Ruling, World | None]:
    """The policy, how it was chosen, and the world that was learned on the way, if one passed its checks."""
    aim = request.aim
    if data.lengths.max() > 1 and data.probability is None:
        data = _bounded_aloud(data, rng)
    bars, whole = examined(data, request, next_seed(rng))
    data = whole.data
    is_tested = np.zeros(len(data), dtype=bool)
    if request.confidence is not None:
        is_tested = assign_folds(data, 5, rng) < 5 * TEST_SHARE
    log = Evidence(data.select(~is_tested), request.way, whole.seed) if is_tested.any() else whole

    progress("fitting the model")
    left_out: dict[str, str] = {}
    *first, last = route(log, aim)
    model = next((each for each in first if _passes(partial(each.check, log, aim), each.name, left_out)), last)
    offered = candidates_for(model, log, request)
    candidates = [each for each in offered if _passes(partial(each.check, log), each.name, left_out)]
    if request.regressor is not None and USERS_REGRESSOR not in (each.name for each in offered):
        left_out[USERS_REGRESSOR] = NO_PLACE
    if not candidates:
        raise NotApplicable(f"no policy can be learned from this log: {'; '.join(dict.fromkeys(left_out.values()))}")
    ruling = ruling_on(candidates, model, log, bars, request, rng)
    if objection := model.objection(log):
        warn(f"{objection}. {'The policy follows the advice' if aim.reads_advice else 'Do not rely on the policy'}")
        ruling = replace(ruling, stands=not aim.reads_advice, reason=objection)
    failed = dict(ruling.left_out)
    ruling = replace(ruling, left_out=tuple((left_out | failed).items()))
    users = {USERS_REGRESSOR, *(each.name for each in offered if each.is_users)}
    for name, cause in ruling.left_out:
        # One of our own may well not suit a log, and ``explain`` says so. It matters if none does.
        if name in users or (name in failed and not ruling.table):
            warn(f"{name} was left out, because {cause}")

    progress(f"fitting the winner on the whole log: {ruling.winner}")
    winner = next(each for each in candidates if each.name == ruling.candidate)
    decision = decide(winner, ruling, log, bars, request)
    bars.announce(data, winner, aim)
    if is_one_step(log):
        _warn_of_unidentified(effects_of(log).possible, bars.support.anywhere, data)
    world = None
    if isinstance(model, WorldModel):  # The whole log gets worlds only to be planned in.
        world = worlds_of(log if winner.name == model.name else log.halves.first)[0]
    if request.confidence is None or not ruling.stands:
        return decision, ruling, world
    held_out = Evidence(data.select(is_tested), request.way, next_seed(rng), log)
    return *tested(decision, ruling, model, log, held_out, aim, request.confidence), world


def examined(data: Dataset, request: Request, seed: int) -> tuple[Bars, Evidence]:
    """The checks see the log as it is, and the models as its way prepares it."""
    log = Evidence(data, request.way, seed)
    prepared = request.way.prepared(data) if request.way else data
    return Bars.fit(log), log if prepared is data else Evidence(prepared, request.way, seed)


def decide(winner: Candidate, ruling: Ruling, evidence: Evidence, bars: Bars, request: Request) -> Decision:
    """The winner, learned from this evidence, which may be a part of the log that was judged."""
    decision = bars.decision(winner, evidence, request.aim).inflated(ruling.inflation).with_caution(ruling.caution)
    decision = request.limits.put_on(decision, evidence, request.aim, winner.tally)
    return decision if ruling.stands else decision.following(evidence.data.n_actions)


def _passes(check: Callable[[], None], name: str, left_out: dict[str, str]) -> bool:
    try:
        check()
    except NotApplicable as cause:
        left_out[name] = str(cause)
    return name not in left_out


def _bounded_aloud(data: Dataset, rng: np.random.Generator) -> Dataset:
    part = bounded(data, rng)
    if part is not data:
        warn(
            f"to bound the memory, only {len(part.action):,} of the log's {len(data.action):,} rows are fitted: "
            f"{len(part):,} episodes, drawn at random. The rest are left out"
        )
    return part


def _warn_of_unidentified(possible: Array, tried: Array, data: Dataset) -> None:
    labels = data.schema.labels
    advised = np.isin(np.arange(data.n_actions), data.recommendation)
    if len(gaps := np.argwhere(~possible & tried & (tried & advised)[:, None] & ~np.eye(len(tried), dtype=bool))):
        pairs = ", ".join(f"{labels[action]!r} in place of {labels[advice]!r}" for advice, action in gaps[:6])
        warn(f"the data do not identify the effect of {pairs}, so the policy never does that")
