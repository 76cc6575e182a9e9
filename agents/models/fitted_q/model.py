"""Several steps, with U drawn afresh. See "Several steps" in docs/method.md."""

from __future__ import annotations

from functools import partial
from operator import attrgetter

import numpy as np

from agents.core.errors import NotApplicable
from agents.models.aim import Aim
from agents.models.base import (
    AHEAD,
    ON_EVIDENCE,
    USERS_REGRESSOR,
    Candidate,
    Contender,
    Judge,
    Judged,
    Model,
    net_of_overrides,
)
from agents.models.evidence import Evidence
from agents.models.fitted_q.afterstate_plan import BOLD, CAUTIOUS, AfterstatePlan, RegressedPlan
from agents.models.fitted_q.afterstate_scores import AfterstateGains
from agents.models.fitted_q.afterstates import MAX_COLUMNS
from agents.models.fitted_q.fits import afterstates_of, is_narrow, log_of, q_of, width_of
from agents.models.fitted_q.imitation import ConservativeRule, Imitation
from agents.models.fitted_q.scores import PooledScores
from agents.models.fitted_q.tally import tally_by_q
from agents.regression.stand_in import Regressor
from confounded_envs.support import one_hot

#: Removing slips changes only advice that the expert seldom gives, so it is the nearest policy to the log.
NEAR_THE_LOG = -1.0
#: The only judge reads the very q that conservative FQI maximises.
OWN_JUDGE = 2.5
_candidate = partial(Candidate, view=attrgetter("numeric"))


def can_fit_q(log: Evidence, aim: Aim) -> bool:
    """With proxies, its policies must read Z."""
    return log.sequential and log.is_sample and log.way is not None and (aim.use_z or log.is_unconfounded)


class FittedQ(Model):
    name = "fitted q"
    tally = staticmethod(tally_by_q)

    def imitations(self, log: Evidence, aim: Aim) -> list[Candidate]:
        """Cloning stands for the expert, where a policy may not read the advice."""
        name = "removing slips" if aim.reads_advice else "cloning"
        plan = partial(Imitation.fit, "intended" if aim.reads_advice else "usual")
        return [_candidate(name, plan, NEAR_THE_LOG, needs_strength=False)] if log.data.advised.any() else []

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        found = [
            _candidate("cautious afterstates", partial(AfterstatePlan.fit, CAUTIOUS), AHEAD, check=_check_width),
            _candidate("bold afterstates", partial(AfterstatePlan.fit, BOLD), ON_EVIDENCE, check=_check_boldness),
        ]
        if not is_narrow(log):
            found.insert(0, _candidate("conservative FQI", partial(ConservativeRule.fit, "intended"), OWN_JUDGE))
        return found

    def with_regressor(self, log: Evidence, regressor: Regressor) -> Candidate:
        plan = partial(RegressedPlan.fit, regressor)
        return _candidate(USERS_REGRESSOR, plan, ON_EVIDENCE, check=_check_width, is_users=True)

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        found = [_pooled_judge(training, held_out, aim)]
        if is_narrow(held_out):
            found.append(_afterstate_judge(held_out, aim))
        return [net_of_overrides(judge, held_out, aim, self.tally) for judge in found]


def _pooled_judge(training: Evidence, held_out: Evidence, aim: Aim) -> Judge:
    scores = PooledScores(log_of(held_out.numeric, aim), q_of(training.numeric, aim), low_variance=True)
    following = scores(one_hot(held_out.data.recommendation, held_out.data.n_actions))
    return lambda policy: Judged(scores(policy.chances(held_out.cases)) - following)


def _afterstate_judge(held_out: Evidence, aim: Aim) -> Judge:
    gains = AfterstateGains(afterstates_of(held_out.numeric, aim))

    def judge(policy: Contender) -> Judged:
        chances = policy.chances(held_out.cases)
        return Judged(gains(chances), gains.misfit(chances))

    return judge


def _check_width(log: Evidence) -> None:
    if (columns := width_of(log)) > MAX_COLUMNS:
        raise NotApplicable(f"the state and Z have {columns} columns that matter, and it takes at most {MAX_COLUMNS}")


def _check_boldness(log: Evidence) -> None:
    """With no reward on the way, every value is the model's own guess, and a judge's too. Only caution then helps."""
    data = log.data
    goes_on = np.roll(data.t, -1) > 0
    running = (data.reward[goes_on & (data.action == action)] for action in np.unique(data.action[goes_on]))
    if not any(np.ptp(rewards) for rewards in running):
        raise NotApplicable("the outcome comes only at the end, so nothing on the way could show its errors")
    _check_width(log)
