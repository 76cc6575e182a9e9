"""What a policy pays for its overrides, by playing it in the learned worlds."""

from __future__ import annotations

import numpy as np

from agents.models.evidence import Evidence, once
from agents.models.tally import Charge
from agents.models.world.fits import worlds_of
from agents.models.world.simulation import Simulation
from confounded_envs.rollouts.policy import PolicyLike
from confounded_envs.support import Array


def tally_in_worlds(log: Evidence, policy: PolicyLike, chances: Array, charge: Charge) -> Array:
    """The simulated episodes' deviations stand in for the logged ones'."""
    totals = []
    for simulation in _simulations(log):
        visits = simulation.play(policy)
        mass = visits.alive * charge.discount ** np.arange(len(visits.alive))[:, None]
        totals.append((mass * (charge.override * visits.overridden + charge.decision)).sum(axis=0))
    simulated = np.column_stack(totals).ravel()
    scores = np.resize(simulated, len(log.data))
    return simulated.mean() + scores - np.average(scores, weights=log.data.weight)


@once
def _simulations(log: Evidence) -> list[Simulation]:
    return [Simulation(world, log.data.allowed is not None, log.rng) for world in worlds_of(log)]
