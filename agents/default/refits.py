"""How a report learns the default's policy anew on each fold. See "Intervals and the verdict" in docs/method.md."""

from __future__ import annotations

from agents.default.contest import decide, examined
from agents.default.decision import Decision
from agents.default.public_learners import PapersAlgorithms
from agents.default.referee import Ruling
from agents.default.request import Request
from agents.default.route import candidates_for, route
from agents.evaluation.options import Refit
from agents.identification.scores import EffectModel
from agents.models.estimator import PAST
from agents.models.evidence import Evidence
from agents.models.one_step.model import effects_of
from confounded_envs import Dataset


def refit_of(data: Dataset, request: Request, ruling: Ruling | None, reads_past: bool) -> Refit:
    """Each refit keeps the ruling's winner, so that the verdict describes the saved policy.

    With no ruling, or where its winner does not apply to this log, the model's most cautious plan is taken.
    """
    bars, log = examined(data, request, 0)
    log.for_report = True
    models = route(log, request.aim)
    offered = {each.name: each for model in models for each in candidates_for(model, log, request)}
    if ruling is None or ruling.candidate not in offered:
        ruling = Ruling(models[0].candidates(log, request.aim)[0].name, True, 1.0, "", [])
    winner = offered[ruling.candidate]

    def from_evidence(training: Evidence) -> Decision:
        if training.way is not request.way:
            return from_data(training.data)
        return decide(winner, ruling, training, bars, request)

    def from_data(training: Dataset, effects: EffectModel | None = None) -> Decision:
        evidence = Evidence(training, request.way, 0, log)
        if effects is not None:
            evidence.adopt(effects_of, effects)
        return from_evidence(evidence)

    if not log.sequential:
        return Refit(from_data, request.way.method if request.way else None, from_data)
    if winner.is_users or isinstance(models[0], PapersAlgorithms):  # What these read must be found by trying them.
        return Refit(from_data)
    return Refit(from_data, from_evidence=from_evidence, reads=frozenset({"Z"}) | (PAST if reads_past else frozenset()))
