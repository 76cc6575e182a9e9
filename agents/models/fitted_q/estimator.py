"""The value of a policy by one q for all steps. See "One q for all steps" in docs/method.md."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from agents.core.rare_actions import check_support, supported
from agents.identification.catalogue import Way
from agents.identification.doubt import Doubt
from agents.models.estimator import MEMORYLESS, PAST, EpisodeScores, Estimator, Folds, logged_chances
from agents.models.evidence import Evidence
from agents.models.fitted_q.afterstate_scores import AfterstateGains
from agents.models.fitted_q.afterstates import AfterstateModel
from agents.models.fitted_q.fits import basis_of, credited, design_of, is_narrow
from agents.models.fitted_q.forecast import PERSISTENT, Forecast
from agents.models.fitted_q.pooled_q import Log
from agents.models.fitted_q.scores import PooledScores
from agents.models.fitted_q.steps import bounded, most_rows
from agents.models.fitted_q.tally import tally_by_q
from agents.models.scorer import Timeline
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.support import Array, one_hot, progress


class PooledEstimator(Estimator):
    """It has its way's name and checks."""

    forbidden = PAST
    bridges_cuts = True
    tally = staticmethod(tally_by_q)

    def __init__(self, way: Way) -> None:
        self.name = way.method
        self.scrutiny = way.scrutiny
        self.assumptions = () if way.is_unconfounded else (MEMORYLESS,)

    def obstacle(self, log: Evidence) -> str | None:
        return None if log.sequential and log.is_sample else "it takes a sample of several steps"

    def values(self, folds: Folds) -> EpisodeScores:
        """The mean of two estimates, each weighted by its precision. How far they differ counts as variance.

        The one q uses W itself, but must guess at a state that the log seldom had so late in an episode. The
        predicted next states carry what any step shows to every other, but they trust the first stage.
        """
        data = folds.evidence.data
        blocks = np.array_split(folds.rng.permutation(len(data)), -(-len(data.action) // most_rows(data)))
        # A cut episode lacks the rows at which the predicted next states would add up its gain.
        has_second = is_narrow(folds.evidence) and not Timeline.of_log(data).cut.any()
        scored = [_FoldScores(folds, k, blocks, has_second) for k in _with_progress(folds)]
        own = folds.fold, np.arange(len(data))
        scores = {name: np.array([each.by_q[name] for each in scored])[own] for name in scored[0].by_q}
        if not has_second:
            return EpisodeScores(scores)

        draws = sample_of(data, data.starts).weight
        behavior = scores.get("behavior", np.add.reduceat(data.reward, data.starts))
        unseen = {}
        for name in scores.keys() - {"behavior"}:
            gains = np.array([scores[name] - behavior, np.array([each.by_afterstates[name] for each in scored])[own]])
            misfit = float(np.mean([each.misfits[name] for each in scored]))
            mixed, unseen[name] = _mixed(gains, misfit, draws)
            scores[name] = behavior + mixed
        return EpisodeScores(scores, refit_variance=unseen["policy"])

    def doubts(self, log: Evidence) -> list[Doubt]:
        persists = not log.is_unconfounded and Forecast.fit(log.numeric.data).used
        return [Doubt("persistent confounder", PERSISTENT)] if persists else []


class _FoldScores:
    """Every episode's score by the one q, and its gain by the predicted next states, under one fold's policies.

    The features and each policy's q are fitted without that fold. The weights are balanced on every episode, or on
    large blocks of them: on fewer, each would sway its own weight.
    """

    def __init__(self, folds: Folds, k: int, blocks: list[Array], has_second: bool) -> None:
        data = folds.evidence.data
        training = folds.parts(k)[0]
        policies = folds.policies(k)
        design = design_of(training.numeric, use_z=True)

        def log_for(part: Dataset) -> Log:
            seen = folds.evidence.numeric_encoding.log(part)
            return credited(design.log(seen), seen, training.numeric)

        fitted_on = bounded(training.data, folds.rng)
        log = log_for(fitted_on)
        fits = {name: log.fit_q(logged_chances(policy, fitted_on)) for name, policy in policies.items()}
        self.by_q = {name: np.empty(len(data)) for name in policies}
        self.by_afterstates = {name: np.empty(len(data)) for name in policies}
        self.misfits = dict.fromkeys(policies, 0.0)
        for block in blocks:
            part = data.select(block)
            log = log_for(part)
            second = AfterstateGains(AfterstateModel(basis_of(training.numeric, True), log)) if has_second else None
            for name, policy in policies.items():
                chances = logged_chances(policy, part)
                overrides = chances * (1 - one_hot(part.action, part.n_actions))
                check_support(part, overrides, supported(part.action, part.n_actions), len(part))
                otherwise = logged_chances(policy, part, log.other_advice().advice)
                self.by_q[name][block] = PooledScores(log, fits[name].allowing(log.trend))(chances, otherwise)
                if second:
                    self.by_afterstates[name][block] = second(chances)
                    self.misfits[name] += second.misfit(chances) / len(blocks)


def _with_progress(folds: Folds) -> Iterator[int]:
    for k in range(folds.count):
        progress("scoring the folds", k, folds.count)
        yield k


def _mixed(gains: Array, misfit: float, weight: Array) -> tuple[Array, float]:
    """From two estimates' (2, episodes) scores, their mixture's, and the variance that those do not show.

    The second may be wrong by its ``misfit``. That does not lower its weight, as the first's own error has no measure.
    """
    means = np.average(gains, axis=1, weights=weight)
    variances = (gains - means[:, None]) ** 2 @ weight**2 / weight.sum() ** 2
    share = variances[0] / (variances.sum() + 1e-300)
    unseen = (share * misfit) ** 2 + share * (1 - share) * (means[0] - means[1]) ** 2
    return (1 - share) * gains[0] + share * gains[1], float(unseen)
