"""The worlds and the plans of a log.

Each half of the log gets a world, which the other half tells when to stop, and a plan. Training then continues on the
whole log.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from agents.core.fingerprints import digest_of
from agents.core.threads import side_by_side
from agents.models.aim import Aim
from agents.models.evidence import Evidence, once
from agents.models.world.plan import NetworkPlan
from agents.models.world.preparation import Preparation
from agents.models.world.scores import WorldScores
from agents.models.world.world import World
from confounded_envs.support import progress

Result = TypeVar("Result")
#: A report takes the halves that the fit took, and a user often values several policies on one log.
_recent: dict[Hashable, object] = {}
RECENT_FITS = 12


def _recalled(half: Evidence, aim: Aim | None, fit: Callable[[], Result]) -> Result:
    """The key holds all that the fit reads, so the result is the same whether or not it is found."""
    assert half.other is not None
    key = digest_of(half.data), digest_of(half.other.data), half.data.space, half.seed, aim
    found = _recent[key] = _recent.pop(key, None) or fit()
    for old in list(_recent)[:-RECENT_FITS]:
        _recent.pop(old, None)
    return cast(Result, found)


def for_each_half(evidence: Evidence, work: Callable[[Evidence], Result]) -> list[Result]:
    _prepared(evidence.whole)  # Before the threads start, as both read it.
    return side_by_side(work, [evidence.halves.first, evidence.halves.second], len(evidence.data.action))


@once
def _prepared(log: Evidence) -> list[Preparation]:
    """One for each form that U may have."""
    continuous = Preparation.fit(log.data, log.encoding)
    return [each for each in (continuous, continuous.with_kinds(log.data)) if each]


@once
def worlds_of(evidence: Evidence) -> list[World]:
    """One for one of a pair, and otherwise two."""
    data = evidence.data
    other = evidence.other
    if other is None:
        progress("learning the world from the whole log")
        return for_each_half(evidence, lambda half: worlds_of(half)[0].refitted(data, half.rng))
    progress("learning the world from part of the log")
    return [_recalled(evidence, None, lambda: World.fit(_prepared(evidence.whole), data, other.data, evidence.rng))]


@once
def plans_of(evidence: Evidence, aim: Aim) -> list[NetworkPlan]:
    """One in each of its worlds."""
    worlds = worlds_of(evidence)
    progress("planning in the learned world")
    if evidence.other:
        return [_recalled(evidence, aim, lambda: NetworkPlan.fit(worlds[0], evidence.data, aim, evidence.rng))]

    def continued(half: Evidence) -> NetworkPlan:
        world = worlds[0 if half is evidence.halves.first else 1]
        return NetworkPlan.fit(world, evidence.data, aim, half.rng, plans_of(half, aim)[0])

    return for_each_half(evidence, continued)


@once
def scores_of(evidence: Evidence) -> WorldScores:
    other = evidence.other or evidence.whole
    return WorldScores(worlds_of(evidence)[0], evidence.data, other.data, evidence.encoding, evidence.rng)
