"""A policy's simulated gain, corrected by the bridge, and what the two opinions together allow.

See "The world model" in docs/method.md.
"""

from __future__ import annotations

from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from agents.core.folds import clusters
from agents.encoding.encoding import Encoding
from agents.models.estimator import logged_chances
from agents.models.world.bridge import Bridge, Correction
from agents.models.world.logging_policy import LoggingPolicy, logged_like
from agents.models.world.novelty import overridden_share
from agents.models.world.predictions import Misprediction, mispredictions
from agents.models.world.simulation import Simulation, Visits
from agents.models.world.simulator import LearnedModel
from agents.models.world.terms import Reader
from agents.models.world.world import World
from agents.regression.sample import sample_of
from confounded_envs import Dataset
from confounded_envs.envs.single import ModelEnv
from confounded_envs.rollouts.policy import PolicyLike, follow
from confounded_envs.support import Array, quietly
from confounded_envs.support.gym_types import SingleOrVector

TIMES_THE_LOG = 8
SIMULATED_ROWS = (30_000, 100_000)
LEAST_EPISODES = 150
#: The variance that the bridge's own error adds, as a share of that which a misfit could give the world's gain.
SECOND_ORDER = 0.02


class Opinions(NamedTuple):
    """Of one gain.

    Attributes:
        simulated: the world's own.
        scores: one for each logged episode. Their mean is the bridge's, and their spread gives all of its error.
        corrected, error: that mean, and its standard error.
        untried: the share of the policy's steps whose action the log as good as never shows at that U.
    """

    simulated: float
    scores: Array
    corrected: float
    error: float
    untried: float = 0.0


class SecondOpinion:
    """What the real ``log`` says of a world that can be played as an environment. ``other`` has other real episodes.

    ``delay`` is the longest that the log shows signs of, whether or not the world has kept it.
    """

    def __init__(
        self,
        world: SingleOrVector,
        log: Dataset,
        other: Dataset,
        encoding: Encoding,
        rng: np.random.Generator,
        delay: int = 0,
    ) -> None:
        self.log = log
        self.other = other
        self.logging_policy = LoggingPolicy(log)
        rows = np.clip(TIMES_THE_LOG * len(log.action), *SIMULATED_ROWS)
        episodes = max(int(rows / log.lengths.mean()), LEAST_EPISODES)
        with quietly():
            simulated = logged_like(log, self.logging_policy, world, episodes, rng)
        reader = Reader.fit(log, simulated, encoding, delay)
        self.bridge = cache(lambda discount: Bridge(log, other, simulated, reader, discount))

    @cached_property
    def mispredictions(self) -> list[Misprediction]:
        """Of the other episodes, by a world that was fitted on the log."""
        return mispredictions(self.bridge(1.0), self.other, len(self.log))

    def correction(self, policy: PolicyLike, visits: Dataset, alive: Array | float, discount: float) -> Correction:
        """Of its value. ``visits`` are its simulated episodes, and ``alive`` weighs their rows."""
        bridge = self.bridge(discount)
        chances = (logged_chances(policy, rows.steps.data) for rows in (bridge.log, bridge.shadowed))
        return bridge.correction(visits, alive * discount**visits.t, *chances)

    def opinions(self, simulated: Array, correction: Correction) -> Opinions:
        """``simulated`` has each simulated episode's gain."""
        weight = sample_of(self.log, self.log.starts).weight
        mean = np.average(correction.scores, weights=weight)
        deviations = correction.scores - mean
        shown = float((np.bincount(clusters(self.log), weight * deviations) ** 2).sum()) / len(weight) ** 2
        excess = max(each.excess for each in self.mispredictions)
        # The other episodes leave open the same, so that part must outlast the mean of their scores and these.
        left_open = (1 + len(self.other) / len(self.log)) * correction.unmet @ correction.unmet
        simulating = simulated.var() / len(simulated) + correction.simulated @ correction.simulated
        variance = shown * (1 + SECOND_ORDER * excess) + left_open + simulating
        corrected = float(simulated.mean() + mean)
        scores = corrected + deviations * np.sqrt(variance / shown if shown else 0)
        return Opinions(float(simulated.mean()), scores, corrected, float(np.sqrt(variance)))


class WorldScores:
    """Gains are over the advice or, in a log that has none, over the logging policy."""

    def __init__(
        self, world: World, log: Dataset, other: Dataset, encoding: Encoding, rng: np.random.Generator
    ) -> None:
        self.log = log
        self.unit = world.prepared.reward_unit
        self.simulation = Simulation(world, log.allowed is not None, rng, overridden_share(log))
        environment = ModelEnv(LearnedModel, None, world=world, horizon=world.steps)
        self.second = SecondOpinion(environment, log, other, encoding, rng, world.prepared.constants.delays.longest)
        has_advice = log.advised.any()
        logging_policy = self.second.logging_policy
        usual = self.simulation.expert if has_advice else self.simulation.play(logging_policy)
        self._usual_returns = cache(partial(self._returns, usual))
        self._usual_correction = cache(partial(self._correction, follow, usual))
        self.is_usual_logged = logging_policy.follows or not has_advice

    def gain(self, policy: PolicyLike, discount: float = 1.0, override_cost: float = 0.0) -> Opinions:
        visits = self.simulation.expert if policy is follow else self.simulation.play(policy)
        correction = self._correction(policy, visits, discount).less(self._usual_correction(discount))
        found = self.second.opinions(self.simulated_gains(visits, discount, override_cost), correction)
        return found._replace(untried=float(np.average(visits.untried, weights=visits.alive)))

    def simulated_gains(self, visits: Visits, discount: float, override_cost: float) -> Array:
        paid = override_cost * discount ** np.arange(len(visits.alive)) @ (visits.alive * visits.overridden)
        return self._returns(visits, discount) - paid - self._usual_returns(discount)

    def of_usual(self) -> Opinions:
        """The value that gains are measured from. Its scores are the logged returns, if they show it."""
        found = self.second.opinions(self._usual_returns(1.0), self._usual_correction(1.0))
        if self.is_usual_logged and not self.second.bridge(1.0).log.timeline.cut.any():
            returns = np.add.reduceat(self.log.reward, self.log.starts)
            return found._replace(scores=returns, corrected=float(np.average(returns, weights=self.log.weight)))
        return found

    def _returns(self, visits: Visits, discount: float) -> Array:
        return self.unit * self.simulation.returns(visits, discount)

    def _correction(self, policy: PolicyLike, visits: Visits, discount: float) -> Correction:
        return self.second.correction(policy, self._as_log(visits), visits.alive.T.ravel(), discount)

    def _as_log(self, visits: Visits) -> Dataset:
        steps, count = visits.action.shape
        by_step = visits.observation, visits.z, visits.w
        observation, z, w = (each.swapaxes(0, 1).reshape(steps * count, each.shape[2]) for each in by_step)
        return Dataset(
            observation,
            visits.action.T.ravel(),
            np.zeros(steps * count),
            z=z,
            w=w,
            recommendation=visits.advice.T.ravel(),
            lengths=np.full(count, steps),
            n_actions=self.log.n_actions,
        )
