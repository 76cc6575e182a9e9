"""The world model as a judge and an estimator, for any policy.

A policy's value is simulated, and then corrected by what the log's own steps show of the model's errors:

    value = simulated value + mean over episodes of the sum of g (R + V(S', U') - E[R + V(S', U') | S, U, A]).

V is the expert's value in the model, and U is drawn from its posterior. The weights g express the policy's simulated
visits as a combination of the logged rows, so they grow where it leaves the log, and the standard error shows that.
A plan is judged by a model that was fitted on other episodes than its own. See "The world model" in docs/method.md.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.core.threads import side_by_side
from agents.identification.catalogue import TRIAL
from agents.identification.proxies.requirements import suits_operators
from agents.identification.proxies.scrutiny import LatentScrutiny
from agents.models.base import MARKOV, Contender, EpisodeScores, Folds, Judge, Judged, Method
from agents.models.evidence import Evidence
from agents.models.world.proposal import CANDIDATES, doubt_of, obstacle, persists, trial_of
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import progress

SMOOTH = "Small networks with normal noise can describe how the hidden state moves and shows."


class WorldMethod(Method):
    name = "world_model"
    candidates = CANDIDATES
    scrutiny = LatentScrutiny()
    assumptions = (MARKOV, SMOOTH)
    bridges_cuts = True
    counts_thin_logs = True
    may_withdraw = True

    def obstacle(self, evidence: Evidence) -> str | None:
        return obstacle(evidence)

    def suits(self, evidence: Evidence) -> bool:
        """Without W, U's size is a guess, and a trial's own summaries of the past plan better."""
        return bool(evidence.data.w.size) and self.suits_report(evidence, set())

    def suits_report(self, evidence: Evidence, reads: set[str]) -> bool:
        """Where the state and the proxies can be counted, counts are exact and far quicker."""
        data = evidence.data
        has_roles = data.z.size and data.w.size and data.advised.all()
        has_operators = evidence.request.way is None and suits_operators(evidence.finite.data)
        is_counted = evidence.is_finite and (has_roles or has_operators)
        return not is_counted and persists(evidence)

    def judges(self, evidence: Evidence) -> bool:
        return doubt_of(evidence) is None

    def overrules(self, evidence: Evidence) -> bool:
        """A trial's scores hold whatever U does."""
        return evidence.request.way is not TRIAL

    def judge(self, training: Evidence, held_out: Evidence) -> Judge:
        trial = trial_of(held_out)
        request = held_out.request
        following = trial.scores(follow, request.discount)

        def judge(policy: Contender) -> Judged:
            return Judged(trial.scores(policy, request.discount, request.costs.override) - following)

        return judge

    def values(self, folds: Folds) -> EpisodeScores:
        """Each fold is scored by a model of its own. How far those differ counts as variance."""
        data = folds.evidence.data
        side_by_side(trial_of, [folds.parts(k)[1] for k in folds], len(data.action))
        scores = {name: np.empty(len(data)) for name in (*folds.names, *["behavior"] * bool(data.advised.any()))}
        gains = []
        for k in folds:
            progress(f"simulating: {k + 1} of {folds.count}")
            part = folds.parts(k)[1]
            trial = trial_of(part)
            following = trial.scores(follow)
            base = trial.experts_scores() - following
            found: dict[str, Any] = {name: trial.scores(policy) for name, policy in folds.policies(k).items()}
            if "behavior" in scores:
                found["behavior"] = following
            for name, own in found.items():
                scores[name][folds.fold == k] = base + own
            gains.append(np.average(found["policy"] - following, weights=part.data.weight))
        misfit = next(filter(None, (trial_of(folds.parts(k)[1]).misfit for k in folds)), None)
        doubts = {"misfit": f"The world model is wrong about this log: {misfit}."} if misfit else {}
        return EpisodeScores(scores, doubts=doubts, refit_variance=float(np.var(gains) / folds.count))
