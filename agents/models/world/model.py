"""Several steps, with a U that persists. A plan is judged in a world that was fitted on other episodes than its own.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from agents.core.errors import NotApplicable
from agents.core.folds import LEAST_CLUSTERS, clusters
from agents.core.threads import side_by_side
from agents.encoding.quantities import has_amount
from agents.identification.doubt import Doubt, Severity
from agents.identification.proxies.scrutiny import LatentScrutiny
from agents.identification.trial.model import unconfounded_rows
from agents.models.aim import Aim
from agents.models.base import UNLESS_REFUTED, Candidate, Judge, Judged, Model
from agents.models.estimator import MARKOV, EpisodeScores, Estimator, Folds
from agents.models.evidence import Evidence, once
from agents.models.world.fits import for_each_half, plans_of, scores_of
from agents.models.world.hidden_size import PERSISTENT, persistence
from agents.models.world.proposal import WorldPlan
from agents.models.world.scores import Opinions, WorldScores
from agents.models.world.tally import tally_in_worlds
from agents.models.world.vetting import PROVES, Vetting
from agents.regression.cells import is_discrete
from confounded_envs.support import Array

LEAST_ROWS = 500
MAX_COLUMNS = 300  # Of the state, Z and W together, with one for each level of a category.
MAX_ACTIONS = 64
FEW_CELLS = 8
VAGUE = 0.5  # A plan's standard error, as a share of the returns' spread, from which the worlds say nothing.
MOST_UNTRIED = 0.02  # Of a policy's steps, for a verdict.
MOST_WITHOUT_CHOICE = 0.3  # Of the expert's steps, for a verdict of a gain.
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


@once
def prefers_world(log: Evidence) -> bool:
    """To counts. Those spread thin over the values of a stock, and can only bin a W that is a number."""
    return has_amount(log.data, log.encoding) and not is_discrete(log.data.w, FEW_CELLS) and needs_world(log)


@once
def vetted(log: Evidence, aim: Aim) -> bool:
    """Whether the plan's gain over the advice stands. It raises ``NotApplicable`` if the worlds must not be planned in.

    A plan that may not read the advice cannot fall back on it, and so always stands.
    """

    def tried_on(half: Evidence) -> Opinions:
        assert half.other is not None
        return scores_of(half).gain(WorldPlan.fit(half.other, aim).best, aim.discount, aim.override_cost)

    def in_own_world(half: Evidence) -> float:
        scores = scores_of(half)
        visits = scores.simulation.play(WorldPlan.fit(half, aim).best)
        return float(scores.simulated_gains(visits, aim.discount, aim.override_cost).mean())

    for_each_half(log, lambda half: plans_of(half, aim))
    gains = for_each_half(log, tried_on)
    vetting = Vetting.of(for_each_half(log, scores_of), gains)
    vetting = replace(vetting, optimism=float(np.mean(for_each_half(log, in_own_world))) - vetting.simulated)
    if cause := vetting.against_plan:
        raise NotApplicable(cause)
    if vetting.error > VAGUE * vetting.spread + 1e-9:
        raise NotApplicable("the log says too little about where its plans lead")
    # Only a U that persists lets the world learn from more than one step at a time.
    return not (aim.reads_advice and log.data.advised.any()) or vetting.shows_gain(knows_more=needs_world(log))


class WorldModel(Model):
    name = "world model"
    tally = staticmethod(tally_in_worlds)

    def check(self, log: Evidence, aim: Aim) -> None:
        """Worlds that fail can neither be planned in, nor judge a plan."""
        vetted(log, aim)

    def candidates(self, log: Evidence, aim: Aim) -> list[Candidate]:
        """The judge is the bridge alone, which is noisy. So a plan that both opinions together show to gain is kept."""
        lead = UNLESS_REFUTED if log.for_report or vetted(log, aim) else PROVES
        return [Candidate(self.name, WorldPlan.fit, lead, needs_strength=False)]

    def judges(self, training: Evidence, held_out: Evidence, aim: Aim) -> list[Judge]:
        scores = scores_of(held_out)
        return [lambda policy: Judged(scores.gain(policy, aim.discount, aim.override_cost).scores)]


class WorldEstimator(Estimator):
    name = "world_model"
    scrutiny = LatentScrutiny()
    assumptions = (MARKOV, SMOOTH)
    bridges_cuts = True
    counts_thin_logs = True
    takes_halves = True
    tally = staticmethod(tally_in_worlds)

    def obstacle(self, log: Evidence) -> str | None:
        return world_obstacle(log)

    def values(self, folds: Folds) -> EpisodeScores:
        """Each fold is scored in a world of its own. How far their simulated gains differ counts as variance."""
        data = folds.evidence.data
        scorers = side_by_side(scores_of, [folds.parts(k)[1] for k in range(folds.count)], len(data.action))
        gains = []

        def score_fold(k: int) -> dict[str, Array]:
            scores = scorers[k]
            found = {name: scores.gain(policy) for name, policy in folds.policies(k).items()}
            gains.append(found["policy"])
            usual = scores.of_usual().scores
            return {name: usual + each.scores for name, each in found.items()} | {"behavior": usual}

        found = folds.gathered(score_fold)
        cause = Vetting.of(scorers, gains).against_verdict
        doubts = [Doubt("misfit", f"The world model is wrong about this log: {cause}.")] if cause else []
        doubts += _overlap_doubts(scorers, gains)
        between = float(np.var([each.simulated for each in gains]) / folds.count)
        return EpisodeScores(found, doubts=doubts, refit_variance=between)


def _overlap_doubts(scorers: list[WorldScores], gains: list[Opinions]) -> list[Doubt]:
    """Where U all but fixes the action, only the shapes of the laws tell their effects apart."""
    if (untried := np.mean([each.untried for each in gains])) > MOST_UNTRIED:
        text = f"In {untried:.0%} of its steps, the policy does what the expert as good as never did at such a U."
        return [Doubt("no overlap", text)]
    experts = [each.simulation.expert for each in scorers]
    if (fixed := np.mean([np.average(each.no_choice, weights=each.alive) for each in experts])) > MOST_WITHOUT_CHOICE:
        text = f"In {fixed:.0%} of the steps U all but fixes the action, so the log cannot show what another does."
        return [Doubt("no overlap", text, Severity.BARS_GAIN)]
    return []
