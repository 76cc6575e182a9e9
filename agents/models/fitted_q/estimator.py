"""The value of a policy by one q for all steps. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

import numpy as np

from agents.core.rare_actions import check_support, supported
from agents.identification.catalogue import Way
from agents.identification.doubt import Doubt
from agents.models.estimator import MEMORYLESS, PAST, EpisodeScores, Estimator, Folds, logged_chances
from agents.models.evidence import Evidence
from agents.models.fitted_q.fits import design_of
from agents.models.fitted_q.forecast import PERSISTENT, Forecast
from agents.models.fitted_q.scores import PooledScores
from agents.models.fitted_q.steps import bounded, most_rows
from confounded_envs.support import Array, one_hot


class PooledEstimator(Estimator):
    """It has its way's name and checks."""

    forbidden = PAST
    bridges_cuts = True

    def __init__(self, way: Way) -> None:
        self.name = way.method
        self.scrutiny = way.scrutiny
        self.assumptions = () if way.is_unconfounded else (MEMORYLESS,)

    def obstacle(self, log: Evidence) -> str | None:
        return None if log.sequential and log.is_sample else "it takes a sample of several steps"

    def values(self, folds: Folds) -> EpisodeScores:
        """The design and each policy's q are fitted without the episodes that they score.

        The weights are balanced on every episode, or on large blocks of them: on fewer, each would sway its own weight.
        """
        data = folds.evidence.data
        encoding = folds.evidence.encoding
        blocks = np.array_split(folds.rng.permutation(len(data)), -(-len(data.action) // most_rows(data)))

        def score_fold(k: int) -> dict[str, Array]:
            training = folds.parts(k)[0]
            policies = folds.policies(k)
            design = design_of(training.numeric, use_z=True)
            fitted_on = bounded(training.data, folds.rng)
            log = design.log(encoding.log(fitted_on))
            fits = {name: log.fit_q(logged_chances(policy, fitted_on)) for name, policy in policies.items()}
            scores = {name: np.empty(len(data)) for name in policies}
            for block in blocks:
                part = data.select(block)
                log = design.log(encoding.log(part))
                for name, policy in policies.items():
                    chances = logged_chances(policy, part)
                    overrides = chances * (1 - one_hot(part.action, part.n_actions))
                    check_support(part, overrides, supported(part.action, part.n_actions), len(part))
                    otherwise = logged_chances(policy, part, log.other_advice().advice)
                    scores[name][block] = PooledScores(log, fits[name].allowing(log.trend))(chances, otherwise)
            return {name: own[folds.fold == k] for name, own in scores.items()}

        return EpisodeScores(folds.gathered(score_fold))

    def doubts(self, log: Evidence) -> list[Doubt]:
        persists = not log.is_unconfounded and Forecast.fit(log.numeric.data).used
        return [Doubt("persistent confounder", PERSISTENT)] if persists else []
