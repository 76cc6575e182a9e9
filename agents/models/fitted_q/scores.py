"""One q for all steps, under a way that has a design for it. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.core.rare_actions import check_support, supported
from agents.identification.catalogue import PROXIES, TRIAL, Way
from agents.models.base import (
    MEMORYLESS,
    PAST,
    EpisodeScores,
    Folds,
    Judge,
    Judged,
    Method,
    logged_chances,
    net_of_overrides,
)
from agents.models.evidence import Evidence
from agents.models.fitted_q.forecast import PERSISTENT, Forecast
from agents.models.fitted_q.imitation import CANDIDATES, design_of, log_of, q_of
from agents.models.fitted_q.pooled_q import StepScorer
from agents.models.fitted_q.steps import bounded, most_rows
from confounded_envs.support import one_hot, progress


class PooledQ(Method):
    candidates = CANDIDATES
    forbidden = PAST
    bridges_cuts = True

    def __init__(self, way: Way) -> None:
        self.way = way
        self.name = way.method
        self.scrutiny = way.scrutiny
        self.assumptions = () if way is TRIAL else (MEMORYLESS,)

    def obstacle(self, evidence: Evidence) -> str | None:
        if evidence.request.way is not self.way or not evidence.sequential or evidence.data.probability is not None:
            return f"it takes a sample of several steps, identified by {self.way.name}"
        return None if evidence.request.use_z or self.way is TRIAL else "its policies read Z"

    def suits(self, evidence: Evidence) -> bool:
        """A state that is one category has no curves to fit. With both proxies, it is better counted."""
        encoding = evidence.encoding
        data = evidence.data
        is_one_category = not encoding.numbers and len(encoding.categories) < 2 and evidence.is_finite
        return not (is_one_category and data.z.size and data.w.size and data.advised.all())

    def suits_report(self, evidence: Evidence, reads: set[str]) -> bool:
        followed = np.array_equal(evidence.data.action, evidence.data.recommendation)
        return (followed or self.way is TRIAL) and super().suits_report(evidence, reads)

    def judge(self, training: Evidence, held_out: Evidence) -> Judge:
        scorer = StepScorer(log_of(held_out.numeric), q_of(training.numeric), low_variance=True)
        following = scorer(one_hot(held_out.data.recommendation, held_out.data.n_actions), None)
        return net_of_overrides(
            lambda policy: Judged(scorer(policy.chances(held_out.cases), None) - following), held_out
        )

    def values(self, folds: Folds) -> EpisodeScores:
        """The design and each policy's q are fitted without the episodes that they score.

        The weights are balanced on every episode, or on large blocks of them: on fewer, each would sway its own weight.
        """
        data = folds.evidence.data
        encoding = folds.evidence.encoding
        scores = {name: np.empty(len(data)) for name in folds.names}
        blocks = np.array_split(folds.rng.permutation(len(data)), -(-len(data.action) // most_rows(data)))
        for k in folds:
            progress(f"cross-fitting: {k + 1} of {folds.count}")
            training = folds.parts(k)[0]
            design = design_of(training.numeric)
            fitted_on = bounded(training.data, folds.rng)
            log = design.log(encoding.log(fitted_on))
            fits = {name: log.fit_q(logged_chances(policy, fitted_on)) for name, policy in folds.policies(k).items()}
            for block in blocks:
                part = data.select(block)
                own = folds.fold[block] == k
                log = design.log(encoding.log(part))
                for name, policy in folds.policies(k).items():
                    chances = logged_chances(policy, part)
                    overrides = chances * (1 - one_hot(part.action, part.n_actions))
                    check_support(part, overrides, supported(part.action, part.n_actions), len(part))
                    otherwise = logged_chances(policy, part, log.other_advice().advice)
                    scores[name][block[own]] = StepScorer(log, fits[name].allowing(log.trend))(chances, otherwise)[own]
            folds.release(k)
        return EpisodeScores(scores)

    def doubts(self, evidence: Evidence) -> dict[str, str]:
        persists = self.way is PROXIES and Forecast.fit(evidence.numeric.data).used
        return {"persistent confounder": PERSISTENT} if persists else {}
