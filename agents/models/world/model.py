"""Several steps, with a U that persists. A plan is judged in a world that was fitted on other episodes than its own.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import LEAST_CLUSTERS, clusters
from agents.core.threads import side_by_side
from agents.identification.doubt import Doubt
from agents.identification.proxies.scrutiny import LatentScrutiny
from agents.identification.trial.model import unconfounded_rows
from agents.models.aim import Aim
from agents.models.base import Candidate, Judge, Judged, Model
from agents.models.estimator import MARKOV, EpisodeScores, Estimator, Folds
from agents.models.evidence import Evidence, once
from agents.models.world.fits import for_each_half, misfit_of, plans_of, scores_of
from agents.models.world.hidden_size import PERSISTENT, persistence
from agents.models.world.proposal import WorldPlan
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import Array

LEAST_ROWS = 500
MAX_COLUMNS = 300  # Of the state, Z and W together, with one for each level of a category.
MAX_ACTIONS = 64
VAGUE = 0.5  # A plan's standard error, as a share of the returns' spread, from which the worlds say nothing.
SMOOTH = "Small networks with normal noise can describe how the hidden state moves and shows."


def world_obstacle(log: Evidence) -> str | None:
    data = log.data
    if not log.sequential or not log.is_sample:
        return "it takes a sample of episodes with several steps"
    if not data.w.size and not (data.randomized.any() and unconfounded_rows(data).all()):
        return "it needs the reward proxy W, unless the actions were randomised"
    if clusters(data).max() + 1 < LEAST_CLUSTERS or len(data.action) < LEAST_ROWS:
        return f"it needs {LEAST_CLUSTERS} episodes or groups, and {LEAST_ROWS} steps"
    levels = sum(each.levels for each in log.encoding.categories)
    columns = len(log.encoding.numbers) + levels + data.z.shape[1] + data.w.shape[1]
    if columns > MAX_COLUMNS or data.n_actions > MAX_ACTIONS:
        return f"it takes at most {MAX_ACTIONS} actions, and {MAX_COLUMNS} columns and levels in the state, Z and W"
    return None


@once
def needs_world(log: Evidence) -> bool:
    """Whether a world can be learned from the log, and the log shows that U persists."""
    return world_obstacle(log) is None and persistence(log.numeric.data) > PERSISTENT


class WorldModel(Model):
    name = "world model"

    def check(self, log: Evidence, aim: Aim) -> None:
        """Worlds that fail can neither be planned in, nor judge a plan."""
        if misfit := misfit_of(log):
            raise NotApplicable(misfit)
        for_each_half(log, lambda half: plans_of(half, aim))
        halves = log.halves.first, log.halves.second
        errors = []
        for planned, tried in (halves, halves[::-1]):
            scores = scores_of(tried)
            gains = scores(WorldPlan.fit(planned, aim).best) - scores(follow)
            errors.append(gains.std() / np.sqrt(len(log.data)))
        if np.mean(errors) > VAGUE * np.add.reduceat(log.data.reward, log.data.starts).std() + 1e-9:
            raise NotApplicable("the log says too little about where its plans lead")

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        """It need only be level with its rival, as a plan from half of a log is clearly worse than the final one."""
        return [Candidate(self.name, WorldPlan.fit, lead=0.0, needs_strength=False)]

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        scores = scores_of(held_out)
        following = scores(follow, aim.discount)
        return [lambda policy: Judged(scores(policy, aim.discount, aim.override_cost) - following)]


class WorldEstimator(Estimator):
    name = "world_model"
    scrutiny = LatentScrutiny()
    assumptions = (MARKOV, SMOOTH)
    bridges_cuts = True
    counts_thin_logs = True

    def obstacle(self, log: Evidence) -> str | None:
        return world_obstacle(log)

    def values(self, folds: Folds) -> EpisodeScores:
        """Each fold is scored by a model of its own. How far those differ counts as variance."""
        data = folds.evidence.data
        scorers = side_by_side(scores_of, [folds.parts(k)[1] for k in range(folds.count)], len(data.action))
        gains = []

        def score_fold(k: int) -> dict[str, Array]:
            scores = scorers[k]
            following = scores(follow)
            found = {name: scores(policy) - following for name, policy in folds.policies(k).items()}
            if data.advised.any():
                found["behavior"] = np.zeros_like(following)
            gains.append(np.average(found["policy"], weights=scores.data.weight))
            experts = scores.of_expert()
            return {name: experts + own for name, own in found.items()}

        found = folds.gathered(score_fold)
        misfit = next((each.misfit for each in scorers if each.misfit), None)
        doubts = [Doubt("misfit", f"The world model is wrong about this log: {misfit}.")] if misfit else []
        return EpisodeScores(found, doubts=doubts, refit_variance=float(np.var(gains) / folds.count))
