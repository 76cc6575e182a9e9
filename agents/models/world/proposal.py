"""The candidate that plans in a learned world, and the fits behind it.

Each half of the log gets a world, which the other half tells when to stop, and a plan. Both are then trained on, on the
whole log. See "The world model" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agents.core.cases import Cases
from agents.core.fingerprints import digest_of
from agents.core.folds import LEAST_CLUSTERS, clusters
from agents.core.memo import Recent
from agents.core.saving import saveable
from agents.core.threads import side_by_side
from agents.identification.catalogue import TRIAL
from agents.identification.trial.model import unconfounded_rows
from agents.models.evidence import Evidence
from agents.models.proposal import AHEAD, Candidate, Proposal, Weighed
from agents.models.world.hidden_size import PERSISTENT, persistence
from agents.models.world.plan import Aim, NetworkPlan, Planners
from agents.models.world.preparation import Preparation
from agents.models.world.trial import Trial
from agents.models.world.world import World
from confounded_envs import History
from confounded_envs.rollouts.policy import follow
from confounded_envs.support import Array, progress

LEAST_ROWS = 500
MAX_COLUMNS = 300  # Of the state, Z and W together, with one for each level of a category.
MAX_ACTIONS = 64
DISAGREEMENT = 0.5  # An override must gain this many times what the refits differ by.
VAGUE = 0.5  # A plan's standard error, as a share of the returns' spread, from which the worlds say nothing.
#: A user often values several policies on one log.
_RECENT_WORLDS: Recent[World] = Recent(4)


@saveable
@dataclass(frozen=True)
class WorldPlan(Proposal):
    planners: Planners
    hidden_size: int
    reads_advice: bool
    any_horizon = True

    @classmethod
    def fit(cls, evidence: Evidence) -> WorldPlan:
        worlds = worlds_of(evidence)
        planners = Planners.of(worlds[0], evidence.planned(_plans), _aim(evidence))
        return cls(planners, worlds[0].prepared.hidden_size, evidence.request.reads_advice)

    def weigh(self, cases: Cases) -> Weighed:
        base = self.base(cases.rows.advice)
        values = self.planners.values(cases.source)
        gains = values - values[:, np.arange(len(base)), base, None]
        margin = DISAGREEMENT * gains.std(axis=0) * self.reads_advice
        return Weighed(gains.mean(axis=0), gains.mean(axis=0) - margin)

    def best(self, history: History) -> Array:
        worth = self.weigh(Cases(history)).worth
        return (worth if history.allowed is None else np.where(history.allowed, worth, -np.inf)).argmax(axis=1)

    def describe(self) -> dict[str, Any]:
        text = f"a plan in a learned world, with a U of size {self.hidden_size}"
        return {"model": text, "uses_history": True}

    @property
    def reads_past(self) -> bool:
        return True


def obstacle(evidence: Evidence) -> str | None:
    data = evidence.data
    if not evidence.sequential or data.probability is not None:
        return "it takes a sample of episodes with several steps"
    if not data.w.size and not (data.randomized.any() and unconfounded_rows(data).all()):
        return "it needs the reward proxy W, unless the actions were randomised"
    if clusters(data).max() + 1 < LEAST_CLUSTERS or len(data.action) < LEAST_ROWS:
        return f"it needs {LEAST_CLUSTERS} episodes or groups, and {LEAST_ROWS} steps"
    levels = sum(each.levels for each in evidence.encoding.categories)
    columns = len(evidence.encoding.numbers) + levels + data.z.shape[1] + data.w.shape[1]
    if columns > MAX_COLUMNS or data.n_actions > MAX_ACTIONS:
        return f"it takes at most {MAX_ACTIONS} actions, and {MAX_COLUMNS} columns and levels in the state, Z and W"
    return None


def persists(evidence: Evidence) -> bool:
    return evidence.whole.fitted(_persistence) > PERSISTENT


def _persistence(evidence: Evidence) -> float:
    return persistence(evidence.numeric.data)


def _prepared(evidence: Evidence) -> list[Preparation]:
    """One for each form that U may have."""
    continuous = Preparation.fit(evidence.data, evidence.encoding)
    return [each for each in (continuous, continuous.with_kinds(evidence.data)) if each]


def _checked_world(evidence: Evidence) -> World:
    """Of one of a pair."""
    data = evidence.data
    other = evidence.other
    assert other is not None
    prepared = evidence.whole.fitted(_prepared)
    key = digest_of(data), digest_of(other.data), evidence.seed
    return _RECENT_WORLDS.get(key, lambda: World.fit(prepared, data, other.data, evidence.rng))


def _halves(evidence: Evidence) -> list[Evidence]:
    evidence.whole.fitted(_prepared)
    return [each.asking(evidence.request) for each in (evidence.halves.first, evidence.halves.second)]


def _both(evidence: Evidence, work: Any) -> list[Any]:
    return side_by_side(work, range(2), len(evidence.data.action))


def worlds_of(evidence: Evidence) -> list[World]:
    """One for one of a pair, and otherwise two."""
    return [evidence.fitted(_checked_world)] if evidence.other else evidence.fitted(_refitted_worlds)


def _refitted_worlds(evidence: Evidence) -> list[World]:
    halves = _halves(evidence)

    def refit(k: int) -> World:
        world = worlds_of(halves[k])[0]
        progress(f"learning the world from the whole log: {k + 1} of 2")
        return world.refitted(evidence.data, halves[k].rng)

    return _both(evidence, refit)


def _aim(evidence: Evidence) -> Aim:
    request = evidence.request
    return Aim(request.reads_advice, request.use_z, request.costs.override, request.discount)


def _plans(evidence: Evidence) -> list[NetworkPlan]:
    worlds = worlds_of(evidence)
    aim = _aim(evidence)
    if evidence.other:
        progress("planning in a world that was learned from part of the log")
        return [evidence.fitted(_first_plan, aim)]
    halves = _halves(evidence)

    def replan(k: int) -> NetworkPlan:
        earlier = halves[k].fitted(_first_plan, aim)
        progress(f"planning in the learned world: {k + 1} of 2")
        return NetworkPlan.fit(worlds[k], evidence.data, aim, halves[k].rng, earlier)

    return _both(evidence, replan)


def _first_plan(evidence: Evidence, aim: Aim) -> NetworkPlan:
    return NetworkPlan.fit(worlds_of(evidence)[0], evidence.data, aim, evidence.rng)


def trial_of(evidence: Evidence) -> Trial:
    return evidence.fitted(_trial)


def _trial(evidence: Evidence) -> Trial:
    progress("learning the world from part of the log")
    return Trial(worlds_of(evidence)[0], evidence.data, evidence.rng)


def misfit_of(evidence: Evidence) -> str | None:
    """What shows that the worlds of both halves are wrong, if anything does."""
    halves = _halves(evidence)
    misfits = _both(evidence, lambda k: trial_of(halves[k]).misfit)
    return f"it does not reproduce the log: {misfits[0]}" if all(misfits) else None


def doubt_of(evidence: Evidence) -> str | None:
    """What shows that the worlds can neither be planned in, nor judge a plan."""
    return evidence.whole.planned(_doubt)


def _doubt(evidence: Evidence) -> str | None:
    halves = _halves(evidence)
    _both(evidence, lambda k: halves[k].fitted(_first_plan, _aim(evidence)))
    if misfit := misfit_of(evidence):
        return misfit
    data = evidence.data
    errors = []
    for planned, tried in (halves, halves[::-1]):
        gains = trial_of(tried).scores(WorldPlan.fit(planned).best) - trial_of(tried).scores(follow)
        errors.append(gains.std() / np.sqrt(len(data)))
    if np.mean(errors) > VAGUE * np.add.reduceat(data.reward, data.starts).std() + 1e-9:
        return "the log says too little about where its plans lead"
    return None


def _is_trial(evidence: Evidence) -> bool:
    return evidence.request.way is TRIAL


_candidate = partial(Candidate, "world model", WorldPlan.fit, needs_strength=False, objection=doubt_of)
#: Outside a trial its only rivals keep near the log. And a plan from half of a log is clearly worse than the final one.
CANDIDATES = [_candidate(lead=0.0, applies=lambda evidence: not _is_trial(evidence)), _candidate(AHEAD, _is_trial)]
