"""A horizon of one: the way's own model and its scores. See "The ways" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.identification.scores import Choices
from agents.models.base import Contender, Judge, Judged, Method
from agents.models.evidence import Evidence
from agents.models.one_step.averaging import CANDIDATES, has_model, model_of
from confounded_envs.support import one_hot


class OneStep(Method):
    """A report reads the same scores through ``ways.scores``, which also give it effects and subgroups."""

    name = "one step"
    candidates = CANDIDATES
    reports = False

    def obstacle(self, evidence: Evidence) -> str | None:
        return None if has_model(evidence) else "it takes a sample of single decisions"

    def judge(self, training: Evidence, held_out: Evidence) -> Judge:
        data = held_out.data
        scorer = model_of(training).scorer(data, np.ones(len(data), dtype=bool))
        following = scorer.scores(Choices.taking(lambda advice: advice, data))
        costs = held_out.request.costs.given(data.recommendation)

        def judge(policy: Contender) -> Judged:
            choices = Choices.of(policy, data)
            paid = ((choices.logged - one_hot(data.recommendation, data.n_actions)) * costs).sum(axis=1)
            return Judged(scorer.scores(choices) - following - paid)

        return judge
