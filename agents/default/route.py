"""Which model a log goes to, and which candidates then compete. See "The route" in docs/method.md."""

from __future__ import annotations

import math
from dataclasses import replace

from agents.default.public_learners import PapersAlgorithms, latent_classes
from agents.default.request import Request
from agents.default.users import users_agents
from agents.models.aim import Aim
from agents.models.base import Candidate, Model
from agents.models.counts.model import Counts, can_count
from agents.models.evidence import Evidence
from agents.models.fitted_q.model import FittedQ, can_fit_q
from agents.models.one_step.model import OneStep, is_one_step
from agents.models.stages.model import Stages, is_staged
from agents.models.world.model import WorldModel, needs_world, prefers_world
from agents.paper.estimators.operator_values import has_operators


def route(log: Evidence, aim: Aim) -> list[Model]:
    """The model, and then those that take over if it fails its own checks."""
    if is_one_step(log):
        return [OneStep()]
    if can_count(log) and log.is_finite:
        return [WorldModel(), Counts()] if prefers_world(log) else [Counts()]
    if log.way is None and has_operators(log):
        return [PapersAlgorithms()]
    # In a trial without W, U's size is a guess, and the fitted q's own summaries of the past plan better.
    world: list[Model] = [WorldModel()] if log.data.w.size and needs_world(log) else []
    stages: list[Model] = [Stages()] if is_staged(log) else []
    return [*world, *stages, FittedQ() if can_fit_q(log, aim) else PapersAlgorithms()]


def candidates_for(model: Model, log: Evidence, request: Request) -> list[Candidate]:
    """Those nearest to the log come first, so that they win a tie.

    An imitation assumes nothing of U, and a user's regressor was asked for, so any model on the route may offer those.
    """
    aim = request.aim
    models = route(log, aim)
    found = [candidate for each in models for candidate in each.imitations(log, aim)]
    own = model.candidates(log, aim)
    if isinstance(model, FittedQ) and _outlasts_its_world(log, aim):
        own = [replace(each, lead=math.inf) for each in own]
    found += own + latent_classes(log)
    if request.regressor is not None:
        found += filter(None, (each.with_regressor(log, request.regressor) for each in models))
    found += users_agents(request.agents, log.sequential)
    return [replace(each, tally=model.tally) for each in found]


def _outlasts_its_world(log: Evidence, aim: Aim) -> bool:
    """Whether a U that persists confounds a log whose world has failed, and there is advice to keep.

    Fitted q takes U to be drawn afresh, and so do its judges. So they can agree on a gain that is a loss.
    """
    return aim.reads_advice and not log.is_unconfounded and bool(log.data.w.size) and needs_world(log)
