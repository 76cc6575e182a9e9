"""A horizon of one: the way's own model and its scores. See "The ways" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from agents.core.errors import NotApplicable
from agents.identification.scores import Choices, EffectModel
from agents.models.aim import Aim
from agents.models.base import UNLESS_REFUTED, USERS_REGRESSOR, Candidate, Contender, Judge, Judged, Model
from agents.models.evidence import Evidence, once
from agents.models.one_step.averaging import Columns, averaged, boosted_columns, regressed_columns, takes_columns
from agents.models.one_step.gain_rule import GainRule
from agents.regression.stand_in import Regressor
from confounded_envs.support import one_hot


class OneStep(Model):
    name = "one step"

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        found = [Candidate("sparse model", _sparse_rule, UNLESS_REFUTED)]
        if _can_widen(log):
            plan = _averaged_rule(boosted_columns, "boosted trees")
            found.append(Candidate("boosted trees", plan, UNLESS_REFUTED, check=_check_curved))
        return found

    def with_regressor(self, log: Evidence, regressor: Regressor) -> Candidate | None:
        plan = _averaged_rule(partial(regressed_columns, regressor), USERS_REGRESSOR)
        return Candidate(USERS_REGRESSOR, plan, 0.0, is_users=True) if _can_widen(log) else None

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        data = held_out.data
        scorer = effects_of(training).scorer(data, np.ones(len(data), dtype=bool))
        following = scorer.scores(Choices.taking(lambda advice: advice, data))
        costs = aim.costs.given(data.recommendation)

        def judge(policy: Contender) -> Judged:
            choices = Choices.of(policy, data)
            paid = ((choices.logged - one_hot(data.recommendation, data.n_actions)) * costs).sum(axis=1)
            return Judged(scorer.scores(choices) - following - paid)

        return [judge]


def is_one_step(log: Evidence) -> bool:
    """Whether a way gives it a model. Of exact frequencies, only bounds do."""
    return not log.sequential and log.way is not None and (log.is_sample or log.way.gives_bounds)


@once
def effects_of(evidence: Evidence) -> EffectModel:
    """The way's own model."""
    assert evidence.way is not None
    return evidence.way.fit(evidence.data, evidence.rng)


def _can_widen(log: Evidence) -> bool:
    return log.way is not None and not log.way.gives_bounds and takes_columns(log.data)


def _check_curved(log: Evidence) -> None:
    if log.data.observation.shape[1] < 2 or not effects_of(log).is_curved(log.data):
        raise NotApplicable("the state has one column, or the sparse model finds no curve in it")


def _rule(effects: EffectModel, evidence: Evidence, aim: Aim) -> GainRule:
    return GainRule.fit(effects, evidence.data, aim.costs, aim.reads_advice, aim.use_z)


@once
def _sparse_rule(evidence: Evidence, aim: Aim) -> GainRule:
    return _rule(effects_of(evidence), evidence, aim)


def _averaged_rule(learn: Columns, source: str) -> Callable[[Evidence, Aim], GainRule]:
    return once(lambda evidence, aim: _rule(averaged(effects_of(evidence), learn, source, evidence), evidence, aim))
